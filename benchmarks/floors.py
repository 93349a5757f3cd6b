"""The paper's 28 rows beside the floor of floor.py, in one process. At least 22 should be met."""

from dataclasses import replace
from functools import partial

from benchmarks import floor
from benchmarks.families import FAMILIES
from benchmarks.published import PAPER_ROWS
from benchmarks.records import Problem
from benchmarks.suite import Row, main, solved, timed
from benchmarks.targets import TIMES_THE_FLOOR


def _against_floor(problem: Problem, seed: int) -> Row:
    instance = FAMILIES[problem.family](*problem.sizes, seed=seed)
    least = timed(partial(floor.solve, limit=120), instance.arrays)
    return Row(solved(instance.declare), replace(least, value=None), "the floor", TIMES_THE_FLOOR)


CASES = {str(problem): partial(_against_floor, problem) for problem in PAPER_ROWS}

if __name__ == "__main__":
    main(CASES)
