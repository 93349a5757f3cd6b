"""Each conic formulation, written once; the solvers and the transformations share them."""
