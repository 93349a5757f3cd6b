"""The records as Markdown tables."""

from collections.abc import Iterator
from dataclasses import replace

from benchmarks import cells
from benchmarks.plan import METHODS, SENSITIVITY
from benchmarks.published import CREDIT, published_seconds
from benchmarks.records import Job, Record, Result
from benchmarks.targets import targets

_BACK_END_TOLERANCE = 1e-6  # by which two proven intervals may miss each other

_OURS = (
    "Seconds are the whole `solve` call. Declaring is the time of the `MomentSet`, which holds our Cholesky; "
    f"the times of the floor and the peer hold theirs. Peak memory is the whole process's. {CREDIT}"
)
_RIVALS = (
    "Seconds include the transformation. The gap is between the bounds that the method itself proves. The "
    "error is how far its value lies outside our proven bounds, as a share of them."
)


def report(records: dict[Job, Record]) -> str:
    sections = [_machines(records)]
    for seed in sorted({job.seed for job in records}):
        chosen = sorted((record for record in records.values() if record.job.seed == seed), key=_place)
        rivals = [record for record in chosen if record.job.method not in ("ours", "floor")]
        varied = {record.job.problem for record in rivals if _method(record.job) in SENSITIVITY}
        admms = [record for record in rivals if record.job.problem in varied and "admm" in record.job.method]
        admms.sort(key=lambda record: (_place(record)[:3], record.job.method, record.job.directions))
        sections += [
            f"# Seed {seed}",
            _rivals("Bounds that contradict ours", [r for r in rivals if _contradicts(r, records)], records),
            targets(records, seed),
            _ours([record for record in chosen if record.job.method == "ours"], records),
            _rivals("Where a rival finished sooner", [r for r in rivals if _is_sooner(r, records)], records),
            _rivals("Sensitivity to the dimension", admms, records),
            _rivals("All rivals", [r for r in rivals if _method(r.job) not in SENSITIVITY], records, _RIVALS),
        ]
    return "\n\n".join(filter(None, sections))


def error(value: float | None, ours: Result) -> float | None:
    """Negative below our lower bound, positive above our upper bound, and 0 between them."""
    if value is None or ours.lower is None or ours.upper is None:
        return None
    return (value - min(max(value, ours.lower), ours.upper)) / abs(ours.upper)


def _machines(records: dict[Job, Record]) -> str:
    machines = dict.fromkeys(tuple(record.machine.items()) for record in records.values())
    lines = ["Measured on: " + "; ".join(f"{name} {value}" for name, value in each) for each in machines]
    return "\n\n".join(lines + ["**These records come from more than one set-up.**"] * (len(lines) > 1))


def _ours(chosen: list[Record], records: dict[Job, Record]) -> str:
    def rows() -> Iterator[list[object]]:
        for ours in chosen:
            problem, result = ours.job.problem, ours.result
            floor, peer = (_beside(ours, method, records) for method in ("floor", "peer"))
            yield [
                *(problem, f"{problem.entries:,}", cells.seconds(ours), cells.figure(result.declare_seconds)),
                *(cells.digits(result.lower), cells.digits(result.upper), cells.small(result.gap)),
                *(cells.megabytes(result), cells.seconds(floor), cells.times(ours, floor)),
                *(cells.times(_with_declaring(ours), floor), cells.seconds(peer), cells.times(peer, ours)),
                *(cells.paper_seconds(published_seconds(problem, name)) for name in paper.values()),
            ]

    paper = {
        "Paper: MOSEK": "mosek",
        "Paper: lower ADMM": "admm-lower K",
        "Paper: upper ADMM": "admm-upper K",
    }
    header = ["Problem", "m", "Seconds", "Declaring", "Lower", "Upper", "Proven gap", "Peak MB"]
    header += ["Floor", "Ours / floor", "With declaring", "Peer", "Peer / ours", *paper]
    return cells.table("pyomo-odr with default options", header, rows(), _OURS)


def _rivals(title: str, chosen: list[Record], records: dict[Job, Record], remark: str = "") -> str:
    def rows() -> Iterator[list[object]]:
        for rival in chosen:
            job, result, ours = rival.job, rival.result, _beside(rival, "ours", records)
            yield [
                *(job.problem, job.label, cells.ending(result)),
                *(cells.seconds(rival).removeprefix(result.status), cells.times(rival, ours)),
                *(cells.small(result.gap), cells.digits(result.value)),
                *(cells.small(error(result.value, ours.result) if ours else None), cells.megabytes(result)),
                cells.paper_seconds(published_seconds(job.problem, job.label)),
            ]

    header = ["Problem", "Method", "Ending", "Seconds", "Against ours", "Proven gap", "Value", "Error"]
    return cells.table(title, [*header, "Peak MB", "Paper (18 cores)"], rows(), remark)


def _with_declaring(record: Record) -> Record:
    total = (record.result.seconds or 0.0) + (record.result.declare_seconds or 0.0)
    return replace(record, result=replace(record.result, seconds=total))


def _is_sooner(rival: Record, records: dict[Job, Record]) -> bool:
    ours = _beside(rival, "ours", records)
    if ours is None or not rival.result.finished:
        return False
    factor = cells.ratio(rival, ours)
    return factor is None or factor < 1


def _contradicts(rival: Record, records: dict[Job, Record]) -> bool:
    ours = _beside(rival, "ours", records)
    if ours is None:
        return False
    above, below = (error(bound, ours.result) or 0.0 for bound in (rival.result.lower, rival.result.upper))
    return max(above, -below) > _BACK_END_TOLERANCE


def _beside(record: Record, method: str, records: dict[Job, Record]) -> Record | None:
    return records.get(replace(record.job, method=method, dimension=""))


def _method(job: Job) -> tuple[str, str]:
    return job.method, job.dimension


def _place(record: Record) -> tuple[object, ...]:
    problem, method = record.job.problem, _method(record.job)
    rank = METHODS.index(method) if method in METHODS else len(METHODS)
    return problem.family, problem.pieces, (problem.entries, problem.sizes), rank
