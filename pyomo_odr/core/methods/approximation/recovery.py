"""Recover the values of the forms, and of their variables, from a given decision."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Mask
from pyomo_odr.core.covariance import DenseCovariance
from pyomo_odr.core.directions import extended, with_any
from pyomo_odr.core.forms.pieces import pieces_at
from pyomo_odr.core.forms.transformed import dimension_of, is_upper, understates
from pyomo_odr.core.losses.maximum import Maximum
from pyomo_odr.core.methods.approximation.written import declared
from pyomo_odr.core.methods.tightening import LEAST_PRICE, lowered, solve_alone
from pyomo_odr.core.outcome import Ending, Outcome, TermOutcome
from pyomo_odr.core.problem import Moments, Problem, Term
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.sets.moments.ambiguity import MomentAmbiguity
from pyomo_odr.core.subspaces import leading_basis

FEW_PIECES = 20  # up to which a program inside the slopes' span takes under a second or so
_ROUNDING = 1e-11


def _slack_terms(problem: Problem, outcome: Outcome) -> Mask:
    """The terms whose multipliers are about 0, so that their columns may exceed their values."""
    return problem.prices(outcome.duals)[problem.term_columns] < LEAST_PRICE


def recovered(problem: Problem, exact: Outcome, run: Run) -> Outcome | None:
    """The declared problem's solution as a point of the model, if no form need exceed its term there.

    The lower forms keep their bases, and each upper form gets the span of its slopes. The bounds are still
    those of `exact`, and the caller knows whether the lower one holds for the model.
    """
    if exact.point is None:
        return None
    point, found = exact.point, list(exact.terms)
    for index, (term, slack) in enumerate(zip(problem.terms, _slack_terms(problem, exact), strict=True)):
        if term.form is None and not slack:
            continue
        if is_upper(term):
            multipliers = found[index].witness
            if slack and len(term.moments.support):  # a slack term's multipliers need not be optimal
                solved = solve_alone(declared(term), point, run)
                if solved is not None and solved.point is not None:
                    point, multipliers = lowered(term, point, solved.point), solved.terms[0].witness
            assert multipliers is not None
            solved = _upper_at(term, point, multipliers, run)
        elif understates(term) and not slack:
            multipliers = found[index].witness
            assert multipliers is not None
            solved = _lower_at(term, point, multipliers, run)
        else:
            solved = solve_alone(term, point, run)
        if solved is None or solved.point is None:
            return None
        point, found[index] = lowered(term, point, solved.point), solved.terms[0]
    return replace(exact, point=point, terms=tuple(found))


def whitened_slopes(term: Term, point: Array, multipliers: Array | None) -> Array:
    """LᵀZ, width × K."""
    slopes = term.slopes_at(point) if multipliers is None else pieces_at(term, point, multipliers)[1]
    return term.moments.covariance.project(slopes)


def theoretical_gap(term: Term, point: Array, found: TermOutcome) -> float:
    """The paper's bound on how far the term exceeds its lower form, from a solution of that form."""
    if term.moments.certain:
        return 0.0
    assert found.basis is not None and found.witness is not None
    levels, _ = pieces_at(term, point, found.witness)
    missed = (found.basis @ found.variables["q"])[:, None] - whitened_slopes(term, point, found.witness)
    spread = term.moments.gamma2 / 4 * float(np.square(missed).sum())
    slack = float(found.variables["s"] - levels.max())
    return spread / slack if spread**0.5 < slack else 2 * spread**0.5 - slack


def _lower_at(term: Term, point: Array, multipliers: Array, run: Run) -> Outcome | None:
    """The lower form at fixed multipliers."""
    assert term.basis is not None
    slopes = term.basis.T @ whitened_slopes(term, point, multipliers)
    frame = _span_of(slopes)
    values = _solve_in_span(term, pieces_at(term, point, multipliers)[0], frame.T @ slopes, None, run)
    if values is None:
        return None
    values.update(q=frame @ values["q"], u=values["u"] @ frame.T, Q=frame @ values["Q"] @ frame.T)
    return _outcome_at(term, point, TermOutcome(term.basis, None, multipliers, values))


def _upper_at(term: Term, point: Array, multipliers: Array, run: Run) -> Outcome | None:
    """The upper form at fixed multipliers and a basis of the slopes, unless it then exceeds the term."""
    slopes, dimension = whitened_slopes(term, point, multipliers), dimension_of(term)
    frame = _span_of(slopes) if slopes.any() else with_any(term.moments.covariance, slopes[:, :0], 1)
    inside, basis = frame.T @ slopes, np.eye(frame.shape[1])
    if len(basis) > dimension:  # q absorbs what the pieces share, so B must hold their differences
        differences = leading_basis(inside - inside[:, :1], tolerance=_ROUNDING)
        if differences.shape[1] > dimension:
            return None
        basis = extended(differences, basis, dimension)
    values = _solve_in_span(term, pieces_at(term, point, multipliers)[0], inside, basis, run)
    if values is None:
        return None
    padding = (0, dimension - basis.shape[1])
    values.update(
        q=frame @ values["q"], u=np.pad(values["u"], ((0, 0), padding)), Q=np.pad(values["Q"], padding)
    )
    whole = with_any(term.moments.covariance, frame @ basis, dimension)
    outcome, proven = (
        _outcome_at(term, point, TermOutcome(whole, None, multipliers, values)),
        point[term.column],
    )
    return outcome if outcome.upper <= proven + 1e-7 * max(np.linalg.norm(inside), abs(proven), 1.0) else None


def _span_of(slopes: Array) -> Array:
    return leading_basis(slopes, tolerance=_ROUNDING) if slopes.any() else np.eye(len(slopes), 1)


def _solve_in_span(
    term: Term, levels: Array, slopes: Array, basis: Array | None, run: Run
) -> dict[str, Array] | None:
    """The form's variables for constant pieces, inside the slopes' span, which has K dimensions at most."""
    rank, size, base = len(slopes), np.linalg.norm(slopes * np.sqrt(term.shares), 2) or 1.0, levels.max()

    def constants(values: Array) -> Affine:
        return Affine(sp.csr_array((values.size, 1)), values.ravel() / size)

    gammas, no_support = (term.moments.gamma1, term.moments.gamma2), (sp.csr_array((0, rank)), np.zeros(0))
    moments = Moments(np.zeros(rank), DenseCovariance(np.eye(rank)), *gammas, *no_support)
    basis = np.eye(rank) if basis is None else basis
    small = Term(
        term.name, MomentAmbiguity(moments), Maximum(constants(levels - base), constants(slopes.T)), 0
    )
    small = replace(small, given_shares=term.shares)
    solved = solve_alone(
        replace(small, form=term.form, basis=basis, dimension=basis.shape[1]), np.zeros(1), run
    )
    if solved is None:
        return None
    values = {name: size * value for name, value in solved.terms[0].variables.items()}
    return {**values, "s": base + values["s"]}


def _outcome_at(term: Term, point: Array, found: TermOutcome) -> Outcome:
    moments, values, point = term.moments, found.variables, point.copy()
    spread = moments.gamma1**0.5 * np.linalg.norm(values["q"]) + moments.gamma2 * np.trace(values["Q"])
    point[term.column] = value = float(values["s"] + spread)
    return Outcome(Ending.OPTIMAL, value, value, point, (found,))
