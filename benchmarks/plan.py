"""The two settings: which method runs on which problem, in what order and for how long."""

from collections.abc import Iterable
from dataclasses import dataclass

from benchmarks.published import PAPER_ROWS
from benchmarks.records import Job, Problem

Method = tuple[str, str]  # with its dimension

OURS, FLOOR, PEER = [("ours", "")], [("floor", "")], [("peer", "")]
SUBSPACE, LOW_RANK = [("subspace", "")], [("low-rank", "")]
ADMMS = [("admm-lower", "K"), ("admm-revisited", "K"), ("admm-upper", "K")]
PCA_AT_K = [("pca-lower", "K"), ("pca-upper", "K")]
PCA_SHARES = [(name, f"{share}%") for name, _ in PCA_AT_K for share in (20, 40, 60, 80)]
# The revisited form has no dimension above K.
SENSITIVITY = [(name, "K-2") for name, _ in ADMMS] + [("admm-lower", "K+2"), ("admm-upper", "K+2")]
METHODS = OURS + FLOOR + PEER + SUBSPACE + LOW_RANK + ADMMS + PCA_AT_K + PCA_SHARES + SENSITIVITY


def family(name: str, *sizes: int | tuple[int, ...]) -> list[Problem]:
    return [Problem(name, size if isinstance(size, tuple) else (size,)) for size in sizes]


# How many times faster than the peer we mean to be.
PEER_TARGETS = {
    Problem("newsvendor", (400,)): 100,
    Problem("portfolio", (400,)): 40,
    Problem("transport", (8, 25, 5)): 30,
    Problem("transport", (4, 25, 15)): 3,
}
# How many times our time may grow from the first problem to the second.
GROWTH_TARGETS = [
    (family("utility", (500, 10), (500, 100)), 20),
    (family("factor_portfolio", 5_000, 50_000), 15),
    (family("chance", (200, 5), (200, 50)), 10),
    (family("chance_box", (200, 5), (200, 50)), 10),
]


@dataclass(frozen=True)
class Setting:
    jobs: list[Job]
    minutes: float  # after these, only essential jobs still start


def is_essential(job: Job) -> bool:
    """Such a job is never skipped."""
    return job.method in ("ours", "floor") or (job.method == "peer" and job.problem in PEER_TARGETS)


def quick() -> Setting:
    smallest = family("newsvendor", 100) + family("transport", (4, 25, 5)) + family("portfolio", 100)
    grown = family("newsvendor", 200, 2000) + family("transport", (8, 25, 5)) + family("portfolio", 400)
    others = family("utility", (500, 10), (500, 100)) + family("random_pieces", (100, 5))
    others += family("factor_portfolio", 5_000) + family("chance", (200, 5)) + family("chance_box", (200, 5))
    jobs = _cross(smallest + grown + others, OURS, 20) + _cross(smallest + grown, FLOOR, 20)
    jobs += _cross(smallest + grown[:1], PEER, 10)
    jobs += _cross(smallest[:1], SUBSPACE + LOW_RANK + ADMMS + PCA_AT_K + PCA_SHARES[::3], 5)
    jobs += _cross(smallest[1:2], SUBSPACE + LOW_RANK + ADMMS[:1] + SENSITIVITY[:1], 5)
    return Setting(jobs, minutes=2.5)


def full() -> Setting:
    newsvendors = [problem for problem in PAPER_ROWS if problem.family == "newsvendor"]
    smallest = family("transport", (4, 25, 5), (4, 25, 10), (4, 25, 15))
    larger = family("transport", (8, 25, 5), (8, 25, 10), (8, 25, 15), (10, 40, 5), (20, 40, 5))
    portfolios = family("portfolio", 100, 200, 400, 800, 2000)
    randoms = family("random_pieces", (100, 5), (200, 5), (400, 5), (200, 15))
    pairs = [problem for pair, _ in GROWTH_TARGETS for problem in pair]
    utilities = [problem for problem in pairs if problem.family == "utility"]
    everything = PAPER_ROWS + portfolios + randoms + pairs
    with_arrays = [problem for problem in everything if not problem.family.startswith("chance")]

    jobs = _cross(everything, OURS, 120) + _cross(with_arrays, FLOOR, 120) + _cross(PEER_TARGETS, PEER, 120)
    jobs += _cross(newsvendors[:2] + smallest[:2] + portfolios[:2] + randoms[:2], PEER, 120)
    jobs += _cross(newsvendors[3:4], PEER, 120)
    rivals = _cross(newsvendors + smallest + larger, SUBSPACE + LOW_RANK + PCA_AT_K, 20)
    rivals += _cross(portfolios[2::2] + randoms[1:2] + utilities, SUBSPACE + LOW_RANK, 20)
    rivals += _cross(newsvendors[:4] + newsvendors[-1:] + smallest + larger[:1], ADMMS, 25)
    rivals += _cross(newsvendors[:3] + smallest[:1] + larger[:1], PCA_SHARES, 20)
    rivals += _cross(smallest, SENSITIVITY, 25)
    # Small ones first: a time-out then spares the larger sizes, and a slow machine loses only those.
    rivals.sort(key=lambda job: job.problem.entries * job.problem.pieces)
    return Setting(jobs + rivals, minutes=35)


SETTINGS = {"quick": quick, "full": full}


def _cross(problems: Iterable[Problem], methods: list[Method], limit: float) -> list[Job]:
    return [Job(problem, *method, limit=limit) for problem in problems for method in methods]
