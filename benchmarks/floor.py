"""The floor: one Cholesky of the covariance, and the linear program at ξ = mean."""

import highspy
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from benchmarks.arrays import Arrays
from benchmarks.records import FAILED, OPTIMAL, TIME_LIMIT, Result


def solve(problem: Arrays, limit: float) -> Result:
    if problem.moments.covariance is not None:
        la.cholesky(problem.moments.covariance.T, lower=True, check_finite=False)  # in LAPACK's order
    levels, constants = zip(*(piece.at(problem.moments.mean) for piece in problem.pieces), strict=True)
    count, size = len(levels), len(problem.cost)
    # The last column is the largest piece.
    rows = sp.block_array(
        [[problem.rows, None], [sp.csr_array(np.array(levels)), -np.ones((count, 1))]], format="csr"
    )
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("time_limit", float(limit))
    highs.addVars(size + 1, np.r_[problem.low, -np.inf], np.r_[problem.high, np.inf])
    highs.changeColsCost(size + 1, np.arange(size + 1), np.r_[problem.cost, 1.0])
    least, most = np.r_[problem.rhs, np.full(count, -np.inf)], np.r_[problem.rhs, np.negative(constants)]
    highs.addRows(len(most), least, most, rows.nnz, rows.indptr, rows.indices, rows.data)
    highs.run()

    status = highs.getModelStatus()
    if status == highspy.HighsModelStatus.kOptimal:
        return Result(OPTIMAL, value=highs.getObjectiveValue())
    return Result(TIME_LIMIT if status == highspy.HighsModelStatus.kTimeLimit else FAILED, note=status.name)
