"""The solver plugins. Importing this package registers them in both of Pyomo's factories."""

from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_odr.solvers.contrib import ContribAdmm, ContribConic
from pyomo_odr.solvers.legacy import LegacyAdmm, LegacyConic

SolverFactory.register(
    "odr_admm", doc="Moment-based distributionally robust optimisation, with proven bounds"
)(ContribAdmm, LegacyAdmm)
SolverFactory.register("odr_conic", doc="One conic solve of a model after a dro.* transformation")(
    ContribConic, LegacyConic
)
