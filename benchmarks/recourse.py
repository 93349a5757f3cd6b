"""Second stages and sums of maxima, beside RSOME's decision rule, or ours where RSOME is too slow.

python -m benchmarks.recourse ['network(1*' ...] [--seed 0 1] [--cpu]
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.log import LoggingIntercept
from pyomo.common.tee import capture_output

import pyomo_odr as odr
from benchmarks.suite import Row, Timed, in_new_process, main, solved, timed

OPEN = "optimal", "locallyOptimal"
# At seed 0, from models in CVXPY: the SDP with every piece listed, or else generated pieces and a relaxation.
KNOWN = {
    "items(5)": (1435.168, 1435.168),
    "network(4)": (1143.749, 1143.749),
    "network(5)": (1296.243, 1296.243),
    "appointments(5)": (57.5199, 57.5199),
    "items(4), boxed": (1071.723, 1071.723),
    "network(4), boxed": (1200.747, 1200.747),
    "appointments(5), boxed": (70.1399, 70.1399),
    "farmer": (-106101.07, -106101.07),
    "appointments(20)": (470.62, 475.22),
    "network(10)": (2790.8, 2908.4),
    "network(15)": (3701.0, 3841.6),
    "network(30)": (7489.1, 8781.6),
}


@dataclass(frozen=True)
class TwoStage:
    """Choose x ≥ 0 with limits·x ≤ budgets, and then y ≥ 0 with supply·y ≥ ξ − x at the cost `later`."""

    now: np.ndarray
    limits: np.ndarray
    budgets: np.ndarray
    later: np.ndarray
    supply: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    boxed: bool = False  # within two deviations of the mean, with gammas of 0.05 and 1.2

    def outlook(self):
        if not self.boxed:
            return odr.MomentSet(mean=self.mean, covariance=self.covariance)
        reach = 2 * np.sqrt(self.covariance.diagonal())
        bounds = self.mean - reach, self.mean + reach
        return odr.MomentSet(
            mean=self.mean, covariance=self.covariance, gamma1=0.05, gamma2=1.2, bounds=bounds
        )

    def model(self, as_maxima=False, outlook=None):
        m, places = pyo.ConcreteModel(), range(len(self.mean))
        m.x, m.outlook = pyo.Var(places, within=pyo.NonNegativeReals), outlook or self.outlook()
        m.limits = pyo.Constraint(
            range(len(self.budgets)), rule=lambda m, k: dot(self.limits[k], m.x) <= self.budgets[k]
        )
        if as_maxima:
            shortages = [odr.maximum(m.outlook.xi[i] - m.x[i], 0) for i in places]
            m.later = odr.WorstCaseExpectation(cost=dot(self.later, shortages))
        else:
            m.y = pyo.Var(range(len(self.later)), within=pyo.NonNegativeReals)
            m.meet = pyo.Constraint(
                places, rule=lambda m, i: dot(self.supply[i], m.y) >= m.outlook.xi[i] - m.x[i]
            )
            m.later = odr.WorstCaseExpectation(cost=dot(self.later, m.y), recourse=m.y)
        m.cost = pyo.Objective(expr=dot(self.now, m.x) + m.later.expr)
        return m

    def by_rsome(self):
        """y is affine in ξ, and in bounds on the squares of each entry and of their total."""
        from rsome import E, dro, eco_solver, square

        size, model = len(self.mean), dro.Model()
        directions = np.vstack([np.eye(size), np.ones(size)])
        directions /= np.sqrt(np.diagonal(directions @ self.covariance @ directions.T))[:, None]
        shift, squares, outlook = model.rvar(size), model.rvar(size + 1), model.ambiguity()
        outlook.suppset(square(directions @ shift) <= squares)
        outlook.exptset(E(shift) == 0, E(squares) <= 1)
        x, y = model.dvar(size), model.dvar(len(self.later))
        y.adapt(shift)
        y.adapt(squares)
        model.minsup(E(self.now @ x + self.later @ y), outlook)
        model.st(self.supply @ y >= self.mean + shift - x, y >= 0, x >= 0, self.limits @ x <= self.budgets)
        return quietly(model, eco_solver)


def dot(weights, values):
    return sum(float(weights[j]) * values[j] for j in np.flatnonzero(weights))


def quietly(model, solver):
    with capture_output(capture_fd=True):
        model.solve(solver, display=False)
    return float(model.get())


def covariance_of(random, deviations):
    """Two common factors, and noise."""
    loadings = random.normal(size=(len(deviations), 2)) + np.array([0.7, 0])
    shape = loadings @ loadings.T + 2 * np.eye(len(deviations))
    ratios = deviations / np.sqrt(shape.diagonal())
    return shape * np.outer(ratios, ratios)


def items(size, seed):
    """Order products within a budget, and pay for each one's shortage."""
    random = np.random.default_rng(seed)
    mean, price = random.uniform(50, 150, size), random.uniform(1, 3, size)
    penalty = price * random.uniform(2, 5, size)
    covariance = covariance_of(random, mean * random.uniform(0.1, 0.3, size))
    return TwoStage(
        price, price[None], np.array([1.05 * price @ mean]), penalty, np.eye(size), mean, covariance
    )


def network(size, seed):
    """Stock stores; later ship between any two, or buy at 40."""
    random, each = np.random.default_rng(seed), np.eye(size)
    sites, mean = random.uniform(0, 10, (size, 2)), random.uniform(10, 30, size)
    source, sink = np.array(list(itertools.permutations(range(size), 2))).T
    later = np.r_[2 * np.linalg.norm(sites[source] - sites[sink], axis=1), np.full(size, 40.0)]
    price, supply = random.uniform(8, 12, size), np.c_[each[:, sink] - each[:, source], each]
    covariance = covariance_of(random, mean * random.uniform(0.2, 0.4, size))
    return TwoStage(price, each, np.full(size, 45.0), later, supply, mean, covariance)


def appointments(size, seed):
    """Share a day among patients. A minute's wait costs 1, and a minute's overtime 2."""
    random = np.random.default_rng(seed)
    mean = random.uniform(30, 60, size)
    covariance = covariance_of(random, mean * random.uniform(0.1, 0.3, size))
    day, waits = mean.sum() + 0.5 * np.sqrt(covariance.trace()), np.eye(size) - np.eye(size, k=-1)
    later = np.r_[np.ones(size - 1), 2.0]
    return TwoStage(np.zeros(size), np.ones((1, size)), np.array([day]), later, waits, mean, covariance)


def farmer():
    """Birge and Louveaux's farmer, whose yields vary by 16 % and stay within half of their means."""
    m, crops, mean = pyo.ConcreteModel(), range(3), np.array([2.5, 3.0, 20.0])
    covariance = (0.6 + 0.4 * np.eye(3)) * np.outer(0.16 * mean, 0.16 * mean)
    m.outlook = odr.MomentSet(mean=mean, covariance=covariance, bounds=(0.5 * mean, 1.5 * mean))
    m.acres, m.sold, m.bought = (pyo.Var(crops, within=pyo.NonNegativeReals) for _ in range(3))
    m.surplus = pyo.Var(within=pyo.NonNegativeReals)  # beets beyond the quota
    m.bought[2].fix(0)
    m.sold[2].setub(6000)
    m.land = pyo.Constraint(expr=sum(m.acres.values()) <= 500)
    m.feed = pyo.Constraint(
        crops,
        rule=lambda m, i: (
            m.outlook.xi[i] * m.acres[i] + m.bought[i] - m.sold[i] - int(i == 2) * m.surplus
            >= (200, 240, 0)[i]
        ),
    )
    trade = dot([238, 210, 0], m.bought) - dot([170, 150, 36], m.sold) - 10 * m.surplus
    m.later = odr.WorstCaseExpectation(cost=trade, recourse=[m.sold, m.bought, m.surplus])
    m.cost = pyo.Objective(expr=dot([150, 230, 260], m.acres) + m.later.expr)
    return m


class Inventory:
    """Ben-Tal, Goryashko, Guslitzer and Nemirovski's three plants. Each period sees the demands before it."""

    def __init__(self, periods, seed):
        season = 1 + 0.5 * np.sin(np.pi * np.arange(periods) / 12)
        self.demand = 1000 * season * (1 - 0.02 * np.random.default_rng(seed).random(periods) * (seed > 0))
        self.prices = np.outer([1, 1.5, 2], season)

    def model(self):
        m, (plants, periods) = pyo.ConcreteModel(), map(range, self.prices.shape)
        m.outlook = odr.UncertaintySet(over=periods, bounds=(0.8 * self.demand, 1.2 * self.demand))
        m.made, xi = pyo.Var(plants, periods, bounds=(0, 567)), m.outlook.xi
        m.capacity = pyo.Constraint(plants, rule=lambda m, i: sum(m.made[i, :]) <= 13600)
        m.stock = pyo.Constraint(
            periods, rule=lambda m, t: (500, 500 + sum(sum(m.made[:, s]) - xi[s] for s in range(t + 1)), 2000)
        )
        sees = ComponentMap((m.made[i, t], [xi[s] for s in range(t)]) for i, t in m.made)
        m.later = odr.WorstCaseExpectation(
            cost=sum(self.prices[k] * m.made[k] for k in m.made), recourse=sees
        )
        m.cost = pyo.Objective(expr=m.later.expr)
        return m

    def by_rsome(self):
        from rsome import lpg_solver, ro

        model, periods = ro.Model(), len(self.demand)
        demand, made = model.rvar(periods), model.ldr(self.prices.shape)
        for t in range(1, periods):
            made[:, t].adapt(demand[:t])
        model.minmax((self.prices * made).sum(), demand >= 0.8 * self.demand, demand <= 1.2 * self.demand)
        stock = 500 + np.tri(periods) @ (made.sum(axis=0) - demand)
        model.st(made >= 0, made <= 567, made.sum(axis=1) <= 13600, stock >= 500, stock <= 2000)
        return quietly(model, lpg_solver)


def plain_rule(declare):
    """Our own decision rule, as dro.socp writes it."""
    with LoggingIntercept(module="pyomo.odr"):  # which warns that the rule may overstate
        return solved(declare, pyo.TransformationFactory("dro.socp").apply_to)


def compared(ours, rival, against, seconds, gap, fault=""):
    """Our upper bound must be no worse than the rival's rule, and reach the gap in time."""
    missed = [
        f"over {seconds} s" * (ours.seconds > seconds),
        f"a gap above {gap:.1%}" * (ours.gap > gap),
        "worse than the rule" * (ours.upper > rival.value + 2e-4 * abs(rival.value)),
        fault,
    ]
    note = f"[{ours.lower:.7g}, {ours.upper:.7g}], a gap of {ours.gap:.2%}; the rule gives {rival.value:.7g}"
    endings = OPEN if gap > 1e-4 else OPEN[:1]
    wanted = f"{seconds} s, gap {gap:.2%}" if seconds < math.inf else "the rule's value"
    return Row(ours, rival, against, None, note, "; ".join(filter(None, missed)), False, endings, wanted)


def against_known(ours, name):
    """Our bounds must overlap the known ones, and be nearly as good."""
    low, high = KNOWN[name]
    true = ours.lower <= high + 2e-6 * abs(high) and ours.upper >= low - 2e-6 * abs(low)
    good = ours.lower >= low - 0.01 * abs(low) and ours.upper <= high + 0.002 * abs(high)
    return "" if true and good else f"short of [{low}, {high}]"


def name_of(family, size, boxed=False):
    return f"{family.__name__}({size}){', boxed' * boxed}"


def two_stage(family, size, seconds, gap, boxed, seed):
    case = replace(family(size, seed), boxed=boxed)
    declare = partial(case.model, family is items)
    ours = solved(declare)
    fault = "" if seed else against_known(ours, name_of(family, size, boxed))
    if boxed or size > 20:
        return compared(ours, plain_rule(declare), "our rule", seconds, gap, fault)
    return compared(ours, timed(case.by_rsome), "RSOME", seconds, gap, fault)


def farm(seed):
    ours = solved(farmer)
    return compared(ours, plain_rule(farmer), "our rule", 3, 1e-4, against_known(ours, "farmer"))


def solved_items(size, seed) -> Timed:
    return solved(partial(items(size, seed).model, True))


def many_items(seed):
    ours = in_new_process(partial(solved_items, 1000, seed))
    peak = ours.peak_bytes or math.nan
    row = compared(
        ours,
        plain_rule(partial(items(1000, seed).model, True)),
        "our rule",
        30,
        0.015,
        "over 2 GB" * (peak > 2e9),
    )
    return replace(row, note=f"{row.note}; {peak / 1e9:.2f} GB")


def inventory(seed):
    case = Inventory(24, seed)
    return replace(compared(solved(case.model), timed(case.by_rsome), "RSOME", math.inf, 1.0), target=1.0)


SMALL = (items, 5, False), (network, 4, False), (network, 5, False), (appointments, 5, False)
SMALL += (items, 4, True), (network, 4, True), (appointments, 5, True)
LARGE = (
    (appointments, 20, 30, 0.025),
    (network, 10, 30, 0.055),
    (network, 15, 30, 0.055),
    (network, 30, 60, 0.05),
)
CASES = {
    name_of(family, size, boxed): partial(two_stage, family, size, 3, 1e-4, boxed)
    for family, size, boxed in SMALL
}
CASES["farmer"] = farm
CASES |= {
    name_of(family, size): partial(two_stage, family, size, *limits, False) for family, size, *limits in LARGE
}
CASES |= {"items(1000)": many_items, "inventory(24)": inventory}

if __name__ == "__main__":
    main(CASES)
