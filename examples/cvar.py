"""Split a purchase among three fuels so that the worst 5 % of price outcomes cost least.

The numbers are Example 1 of Jiang, Cheng, Pan and Shen, whose optimum is 5.0214.

    python examples/cvar.py
"""

import pyomo.environ as pyo

import pyomo_odr as odr


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.fuels = pyo.Set(initialize=["oil", "gas", "coal"])
    m.share = pyo.Var(m.fuels, within=pyo.NonNegativeReals)
    m.whole = pyo.Constraint(expr=sum(m.share[i] for i in m.fuels) == 1)
    m.price = odr.MomentSet(
        over=m.fuels,
        mean=[1, 2, 3],
        covariance=[[1, 0.2, 0.1], [0.2, 3, 0.15], [0.1, 0.15, 2]],
        bounds=([0, 1, 2], [8, 12, 16]),
    )
    m.risk = odr.WorstCaseCVaR(loss=sum(m.price.xi[i] * m.share[i] for i in m.fuels), level=0.95)
    m.objective = pyo.Objective(expr=m.risk.expr)
    return m


def main() -> None:
    m = build()
    results = pyo.SolverFactory("odr_admm").solve(m, rel_gap=1e-6)
    pyo.assert_optimal_termination(results)

    print(f"Least worst-case CVaR: {pyo.value(m.objective):.4f}")
    print(f"Proven to lie in [{results.problem.lower_bound:.6f}, {results.problem.upper_bound:.6f}]\n")
    print(f"{'':28}" + "".join(f"{fuel:>8}" for fuel in m.fuels))
    print(f"{'Share to buy':28}" + "".join(f"{m.share[fuel].value:8.1%}" for fuel in m.fuels))
    worst = m.risk.worst_case()
    for weight, prices in zip(worst.weights, worst.atoms, strict=True):
        print(f"{f'Worst prices, chance {weight:.0%}':28}" + "".join(f"{price:8.2f}" for price in prices))


if __name__ == "__main__":
    main()
