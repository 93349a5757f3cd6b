"""What is run, what comes of it, and the JSON-lines file that keeps both."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

OPTIMAL = "optimal"  # the method met its own tolerance
SETTLED = "settled"  # an approximation was solved, and the declared problem's gap is open
TIME_LIMIT = "time limit"
MEMORY_CAP = "memory cap"
REFUSED = "refused"  # by the product, as too large for the cap
FAILED = "failed"
SKIPPED = "skipped"


@dataclass(frozen=True)
class Problem:
    family: str
    sizes: tuple[int, ...]  # the family's arguments

    def __str__(self) -> str:
        return f"{self.family}({','.join(map(str, self.sizes))})"

    @property
    def entries(self) -> int:
        """The length m of the random vector."""
        return self.sizes[0] * self.sizes[1] if self.family == "transport" else self.sizes[0]

    @property
    def pieces(self) -> int:
        """K, or the number of chance constraints."""
        return self.sizes[-1] if len(self.sizes) > 1 else 2

    @property
    def rel_gap(self) -> float:
        return 1e-3 if self.family == "factor_portfolio" else 1e-4


@dataclass(frozen=True)
class Job:
    """One method on one instance. Jobs that differ only in their time limit are equal."""

    problem: Problem
    method: str
    dimension: str = ""  # of an approximation: "K", "K-2", "K+2", or a share of m such as "20%"
    seed: int = 0
    limit: float = field(default=120.0, compare=False)  # seconds

    @property
    def label(self) -> str:
        return f"{self.method} {self.dimension}".strip()

    @property
    def directions(self) -> int:
        """The dimension as a number."""
        if self.dimension.endswith("%"):
            return max(1, self.problem.entries * int(self.dimension[:-1]) // 100)
        return self.problem.pieces + int(self.dimension[1:] or 0)


@dataclass(frozen=True)
class Result:
    status: str
    seconds: float | None = None
    lower: float | None = None  # the bounds are proven; None where nothing is
    upper: float | None = None
    value: float | None = None  # the method's own objective
    declare_seconds: float | None = None
    repeats: int = 1
    peak_bytes: int | None = None
    note: str = ""

    @property
    def finished(self) -> bool:
        return self.status in (OPTIMAL, SETTLED)

    @property
    def gap(self) -> float | None:
        if self.lower is None or self.upper is None:
            return None
        return (self.upper - self.lower) / max(abs(self.upper), 1e-300)


@dataclass(frozen=True)
class Record:
    job: Job
    result: Result
    machine: dict[str, str]


def append(path: Path, record: Record) -> None:
    line = {**asdict(record), "gap": record.result.gap}
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a", encoding="utf-8") as file:
        file.write(json.dumps(line) + "\n")


def read(path: Path) -> dict[Job, Record]:
    """The latest record of each job."""
    records = {}
    for line in path.read_text(encoding="utf-8").splitlines() if path.exists() else []:
        stored = json.loads(line)
        problem = stored["job"].pop("problem")
        job = Job(Problem(problem["family"], tuple(problem["sizes"])), **stored["job"])
        records[job] = Record(job, Result(**stored["result"]), stored["machine"])
    return records
