"""Why optimised directions beat principal components.

Principal components follow the variance of the random entries. The risk of a decision depends on the
directions in which its cost changes, which can be others altogether.

    python examples/directions.py [--plot bounds.png]
"""

from __future__ import annotations

import argparse
import math

import numpy as np
import pyomo.environ as pyo

import pyomo_odr as odr


def three_assets() -> pyo.ConcreteModel:
    """Example 1 of Jiang, Cheng, Pan and Shen: the least worst-case CVaR of a mix of three costs."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), within=pyo.NonNegativeReals)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.cost = odr.MomentSet(
        mean=[1, 2, 3],
        covariance=[[1, 0.2, 0.1], [0.2, 3, 0.15], [0.1, 0.15, 2]],
        bounds=([0, 1, 2], [8, 12, 16]),
    )
    m.risk = odr.WorstCaseCVaR(loss=sum(m.cost.xi[i] * m.x[i] for i in m.x), level=0.95)
    m.objective = pyo.Objective(expr=m.risk.expr)
    return m


def busiest_line(products: int = 12, lines: int = 4) -> pyo.ConcreteModel:
    """Split products, whose workloads are uncertain, over lines so that the busiest has the least to do."""
    rng = np.random.default_rng(0)
    mean = rng.uniform(4, 8, products)
    root = rng.normal(size=(products, 2 * products))
    root *= rng.uniform(0.5, 1.5, (products, 1)) / np.linalg.norm(root, axis=1, keepdims=True)
    hours = rng.uniform(1, 2, (products, lines)).tolist()

    m = pyo.ConcreteModel()
    m.P, m.L = pyo.RangeSet(0, products - 1), pyo.RangeSet(0, lines - 1)
    m.share = pyo.Var(m.P, m.L, within=pyo.NonNegativeReals)
    m.whole = pyo.Constraint(m.P, rule=lambda m, p: sum(m.share[p, :]) == 1)
    m.work = odr.MomentSet(mean=mean, covariance=root @ root.T, gamma1=0.1, gamma2=1.5, bounds=(0, 2 * mean))
    loads = [sum(hours[p][line] * m.work.xi[p] * m.share[p, line] for p in m.P) for line in m.L]
    m.busiest = odr.WorstCaseExpectation(max_of=loads)
    m.objective = pyo.Objective(expr=m.busiest.expr)
    return m


def value(model: pyo.ConcreteModel, form: str, solver: str = "odr_admm", **options: object) -> float:
    """The optimum of one approximation, or NaN if its directions give no bound."""
    small = pyo.TransformationFactory(form).create_using(model, **options)
    results = pyo.SolverFactory(solver).solve(small)
    return pyo.value(small.objective) if pyo.check_optimal_termination(results) else math.nan


def compare_single_directions() -> None:
    model = three_assets()
    print("Three assets: lower bounds from one direction")
    variances, vectors = np.linalg.eigh(model.cost.covariance)
    for variance, vector in zip(variances[::-1], vectors.T[::-1], strict=True):
        bound = value(model, "dro.odr_lower", "odr_conic", directions=vector)
        print(f"  eigenvector of variance {variance:.2f}  {bound:.4f}")
    print(f"  optimised direction           {value(model, 'dro.odr_lower', dimension=1):.4f}")
    print(f"  exact optimum                 {value(model, 'dro.full_sdp'):.4f}")


def compare_dimensions(model: pyo.ConcreteModel, dimensions: list[int]) -> None:
    forms = ["dro.pca_lower", "dro.odr_lower", "dro.odr_upper", "dro.pca_upper"]
    print(f"\nTwelve products on four lines: the exact optimum is {value(model, 'dro.compact_sdp'):.3f}")
    print("  dimension" + "".join(f"{form:>15}" for form in forms))
    for dimension in dimensions:
        row = (value(model, form, dimension=dimension) for form in forms)
        print(f"  {dimension:9}" + "".join(f"{bound:15.3f}" for bound in row))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plot", metavar="FILE", help="also draw the bounds against the dimension")
    arguments = parser.parse_args()
    compare_single_directions()
    model, dimensions = busiest_line(), [1, 2, 3, 4, 8, 12]
    compare_dimensions(model, dimensions)
    if arguments.plot:
        odr.plot_bounds(model, dimensions).figure.savefig(arguments.plot)


if __name__ == "__main__":
    main()
