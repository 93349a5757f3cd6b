"""Models with binary variables, each beside SCIP on cones written by hand. They need PySCIPOpt."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

import pyomo_odr as odr
from benchmarks.everyday import cantelli
from benchmarks.suite import Row, main, solved, timed

_GAP, _SECONDS = 1e-4, 60  # for either solver
_FIRST_POINT = 0.1  # the share of the solve within which a point is due


def _by_scip(objective: Any, rows: list[Any], unit: float = 1.0) -> tuple[float, float]:
    """The best value, and the relative gap that is left."""
    problem = cp.Problem(cp.Minimize(objective), rows)
    try:
        value = problem.solve(cp.SCIP, scip_params={"limits/gap": _GAP, "limits/time": _SECONDS})
    except cp.SolverError:  # as when the time runs out before any point
        if cp.SCIP not in cp.installed_solvers():
            raise
        return math.inf, math.inf
    return value * unit, problem.solver_stats.extra_stats["model"].getGap()


class FewAssets:
    """The long-only portfolio of least CVaR that holds at most so many assets, on an estimated covariance."""

    level = 0.95

    def __init__(self, assets: int, most: int, *, seed: int) -> None:
        rng, months = np.random.default_rng(seed), 3 * assets
        loadings = rng.normal(scale=0.015, size=(assets, 5))
        loadings[:, 0] += 0.03
        returns = rng.normal(size=(months, 5)) @ loadings.T
        returns += rng.normal(size=(months, assets)) * rng.uniform(0.02, 0.06, assets)
        self.covariance, self.mean = np.cov(returns, rowvar=False), rng.uniform(0, 0.015, assets)
        self.most = most

    def model(self) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.assets = pyo.RangeSet(0, len(self.mean) - 1)
        m.returns = odr.MomentSet(over=m.assets, mean=self.mean, covariance=self.covariance)
        m.share = pyo.Var(m.assets, within=pyo.NonNegativeReals)
        m.chosen = pyo.Var(m.assets, within=pyo.Binary)
        m.invested = pyo.Constraint(expr=sum(m.share[a] for a in m.assets) == 1)
        m.cardinality = pyo.Constraint(expr=sum(m.chosen[a] for a in m.assets) <= self.most)
        m.only_chosen = pyo.Constraint(m.assets, rule=lambda m, a: m.share[a] <= m.chosen[a])
        loss = -sum(m.returns.xi[a] * m.share[a] for a in m.assets)
        m.cvar = odr.WorstCaseCVaR(loss=loss, level=self.level)
        m.objective = pyo.Objective(expr=m.cvar.expr)
        return m

    def by_hand(self) -> tuple[float, float]:
        """In per cent, since SCIP's tolerance on a cone is absolute."""
        share, chosen = cp.Variable(len(self.mean), nonneg=True), cp.Variable(len(self.mean), boolean=True)
        mean, root = 100 * self.mean, 100 * np.linalg.cholesky(self.covariance)
        cvar = cantelli(self.level) * cp.norm(root.T @ share) - mean @ share
        return _by_scip(cvar, [cp.sum(share) == 1, share <= chosen, cp.sum(chosen) <= self.most], 0.01)


class UnitCommitment:
    """Which units run in each hour. They share the wind's error, and each line has a chance row an hour."""

    farms, probability = 6, 0.95

    def __init__(self, units: int, hours: int, lines: int, *, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.capacity = rng.uniform(60, 240, units)
        self.minimum = self.capacity * rng.uniform(0.25, 0.45, units)
        self.price = rng.uniform(15, 45, units)
        self.idle_cost, self.start_cost = self.capacity * rng.uniform([[2], [4]], [[6], [12]], (2, units))
        self.load = self.capacity.sum() * (0.5 - 0.17 * np.cos(2 * np.pi * np.arange(hours) / hours))
        self.windiness = rng.uniform(0.6, 1.4, hours)
        self.covariance = np.where(np.eye(self.farms), 1.0, 0.3) * (self.capacity.sum() / 250) ** 2
        self.reserve = cantelli(self.probability) * self.covariance.sum() ** 0.5 * self.windiness
        self.unit_flows = rng.normal(scale=0.25, size=(lines, units))
        self.farm_flows = rng.normal(scale=0.25, size=(lines, self.farms))
        # Each line can carry the dispatch in proportion to capacity, and little more.
        even = self.capacity / self.capacity.sum()
        slopes = (self.farm_flows - (self.unit_flows @ even)[:, None]) @ np.linalg.cholesky(self.covariance)
        margins = cantelli(self.probability) * np.outer(np.linalg.norm(slopes, axis=1), self.windiness)
        self.rating = (np.outer(self.unit_flows @ even, self.load) + margins).max(axis=1) + 5

    def model(self) -> pyo.ConcreteModel:
        units, hours, farms = range(len(self.price)), range(len(self.load)), range(self.farms)
        m = pyo.ConcreteModel()
        m.errors = odr.MomentSet(mean=np.zeros(self.farms), covariance=self.covariance)
        m.on = pyo.Var(units, hours, within=pyo.Binary)
        m.output, m.participation, m.starts = (pyo.Var(units, hours, bounds=(0, None)) for _ in range(3))
        m.rows = pyo.ConstraintList()
        for t in hours:
            m.rows.add(sum(m.output[g, t] for g in units) == self.load[t])
            m.rows.add(sum(m.participation[g, t] for g in units) == 1)
            for g in units:
                reserve = self.reserve[t] * m.participation[g, t]
                m.rows.add(m.output[g, t] + reserve <= self.capacity[g] * m.on[g, t])
                m.rows.add(m.output[g, t] - reserve >= self.minimum[g] * m.on[g, t])
                m.rows.add(m.starts[g, t] >= m.on[g, t] - m.on[g, hours[t - 1]])  # the day repeats
        m.surplus = pyo.Expression(hours, rule=lambda m, t: self.windiness[t] * sum(m.errors.xi.values()))

        def within_rating(m: pyo.ConcreteModel, line: int, t: int) -> Any:
            of_unit, of_farm = self.unit_flows[line], self.windiness[t] * self.farm_flows[line]
            flow = sum(of_unit[g] * (m.output[g, t] - m.participation[g, t] * m.surplus[t]) for g in units)
            return flow + sum(of_farm[w] * m.errors.xi[w] for w in farms) <= self.rating[line]

        lines = range(len(self.rating))
        m.within_rating = odr.ChanceConstraint(lines, hours, rule=within_rating, probability=self.probability)
        prices = (self.price, m.output), (self.idle_cost, m.on), (self.start_cost, m.starts)
        m.objective = pyo.Objective(expr=sum(price[g] * of[g, t] for price, of in prices for g, t in m.on))
        return m

    def by_hand(self) -> tuple[float, float]:
        shape, root = (len(self.price), len(self.load)), np.linalg.cholesky(self.covariance)
        on = cp.Variable(shape, boolean=True)
        output, participation, starts = (cp.Variable(shape, nonneg=True) for _ in range(3))
        reserve = participation @ np.diag(self.reserve)
        rows = [
            cp.sum(output, axis=0) == self.load,
            cp.sum(participation, axis=0) == 1,
            output + reserve <= np.diag(self.capacity) @ on,
            output - reserve >= np.diag(self.minimum) @ on,
            starts >= on - on[:, np.arange(shape[1]) - 1],
        ]
        for t, windiness in enumerate(self.windiness):
            slopes = self.farm_flows @ root - cp.outer(
                self.unit_flows @ participation[:, t], root.sum(axis=0)
            )
            margin = cantelli(self.probability) * windiness * cp.norm(slopes, axis=1)
            rows.append(self.unit_flows @ output[:, t] + margin <= self.rating)
        return _by_scip(cp.sum(self.price @ output + self.idle_cost @ on + self.start_cost @ starts), rows)


def _race(problem: FewAssets | UnitCommitment) -> Row:
    """If SCIP runs out of time, its value bounds the optimum from above only, and the true ratio is lower."""
    ours, rival = solved(problem.model, time_limit=_SECONDS), timed(problem.by_hand)
    value, gap = rival.value
    row = Row(ours, replace(rival, value=value), "SCIP", 1)
    if gap <= _GAP:
        return row
    missed = "our bound is above SCIP's point" if ours.lower > value + _GAP * abs(value) else ""
    note = f"SCIP stopped at a gap of {gap:.2%}, and we at {ours.gap:.2%}"
    return replace(row, same_optimum=False, note=note, missed=missed)


def _few_assets(assets: int, most: int, seed: int) -> Row:
    return _race(FewAssets(assets, most, seed=seed))


def _commitment(units: int, hours: int, lines: int, seed: int) -> Row:
    row = _race(UnitCommitment(units, hours, lines, seed=seed))
    share = row.ours.first_point
    if share is None:
        return replace(row, missed="no point")
    late = f"that is later than {_FIRST_POINT:.0%}" if share > _FIRST_POINT else ""
    note = "; ".join(filter(None, [row.note, f"first point after {share:.0%} of the time"]))
    return replace(row, note=note, missed=row.missed or late, also=f"a point within {_FIRST_POINT:.0%}")


CASES = {
    "few_assets(60, 5)": partial(_few_assets, 60, 5),
    "few_assets(100, 10)": partial(_few_assets, 100, 10),
    "unit_commitment(10, 20, 5)": partial(_commitment, 10, 20, 5),
    "unit_commitment(20, 10, 10)": partial(_commitment, 20, 10, 10),
}

if __name__ == "__main__":
    main(CASES)
