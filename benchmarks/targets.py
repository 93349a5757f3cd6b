"""The speed targets, beside what was measured."""

from collections.abc import Iterator

from benchmarks import cells
from benchmarks.plan import GROWTH_TARGETS, PEER_TARGETS
from benchmarks.published import PAPER_ROWS
from benchmarks.records import Job, Record

_MOST_BYTES = 2e9
TIMES_THE_FLOOR = 20
_ROWS_NEAR_THE_FLOOR = 22

Row = tuple[str, str, str, str]


def targets(records: dict[Job, Record], seed: int) -> str:
    rows = [*_against_the_peer(records, seed), *_growth(records, seed), *_grids(records, seed)]
    return cells.table("Targets", ["Case", "Target", "Measured", "Met"], rows)


def _against_the_peer(records: dict[Job, Record], seed: int) -> Iterator[Row]:
    for problem, least in PEER_TARGETS.items():
        ours, peer = (records.get(Job(problem, method, seed=seed)) for method in ("ours", "peer"))
        factor = cells.ratio(peer, ours)
        if ours and peer:
            measured = f"{cells.times(peer, ours)} ({cells.seconds(ours)} s against {cells.seconds(peer)} s)"
            met = _verdict(factor is not None and factor >= least)
            yield str(problem), f"at least {least} × faster than the peer", measured.strip(), met


def _growth(records: dict[Job, Record], seed: int) -> Iterator[Row]:
    for (first, second), most in GROWTH_TARGETS:
        small, large = (records.get(Job(problem, "ours", seed=seed)) for problem in (first, second))
        factor = cells.ratio(large, small)
        if small and large:
            both = f"({cells.seconds(large)} s against {cells.seconds(small)} s)"
            measured = f"{cells.times(large, small)} {both}, {cells.megabytes(large.result)} MB".strip()
            met = _verdict(_is_solved(large) and factor is not None and factor <= most)
            yield str(second), f"at most {most} × the time of {first}, in under 2 GB", measured, met


def _grids(records: dict[Job, Record], seed: int) -> Iterator[Row]:
    run = [records[job] for problem in PAPER_ROWS if (job := Job(problem, "ours", seed=seed)) in records]
    if not run:
        return
    case = f"the paper's grids ({len(run)} of {len(PAPER_ROWS)} rows run)"
    solved = sum(map(_is_solved, run))
    peak = max(record.result.peak_bytes or 0 for record in run) / 1e6
    measured = f"{solved} of {len(run)}, in at most {peak:,.0f} MB"
    yield case, "every row reaches the gap in under 2 GB", measured, _verdict(solved == len(run))

    pairs = [(ours, records.get(Job(ours.job.problem, "floor", seed=seed))) for ours in run]
    factors = [factor for pair in pairs if (factor := cells.ratio(*pair)) is not None]
    if factors:
        within = sum(factor <= TIMES_THE_FLOOR for factor in factors)
        span = f"{cells.figure(min(factors))} to {cells.figure(max(factors))} ×"
        aim = f"{_ROWS_NEAR_THE_FLOOR} rows within {TIMES_THE_FLOOR} × the floor"
        yield case, aim, f"{within} of {len(run)}, from {span}", _verdict(within >= _ROWS_NEAR_THE_FLOOR)


def _is_solved(record: Record) -> bool:
    return record.result.finished and (record.result.peak_bytes or 0) < _MOST_BYTES


def _verdict(met: bool) -> str:
    return "yes" if met else "**no**"
