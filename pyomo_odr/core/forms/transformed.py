"""Which formulation each `Form` stands for, how large it is, and the values of its variables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.packing import packed_size
from pyomo_odr.backends.program import Array, Cones, ProgramSize
from pyomo_odr.core.affine import Indices, Mask
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.forms.lower import LowerForm, add_lower_form
from pyomo_odr.core.forms.moment_cones import Layout
from pyomo_odr.core.forms.upper import UpperForm, add_upper_form
from pyomo_odr.core.outcome import TermOutcome
from pyomo_odr.core.problem import Form, Problem, Term
from pyomo_odr.core.subspaces import leading_basis

WrittenForm = LowerForm | UpperForm
_LARGE = 1e5
_LAYOUTS: dict[Form | None, Layout] = {Form.FULL: Layout.PER_PIECE, Form.COMPACT: Layout.STACKED}


def is_reduced(form: Form | None) -> bool:
    return form is not None and (form.understates or form.overstates)


def dimension_of(term: Term) -> int:
    """The length of each uₖ. A set that holds only its mean needs none."""
    if term.moments.certain:
        return 0
    if not is_reduced(term.form):
        return term.moments.covariance.width
    assert term.dimension is not None
    return term.dimension


def is_exact(term: Term) -> bool:
    moments = term.moments
    return not is_reduced(term.form) or moments.certain or dimension_of(term) == moments.covariance.rank


def understates(term: Term) -> bool:
    return term.form is not None and term.form.understates and not is_exact(term)


def overstates(term: Term) -> bool:
    return term.form is not None and term.form.overstates and not is_exact(term)


def is_upper(term: Term) -> bool:
    """Whether the term is written as the upper SDP, exact or not."""
    return term.form is not None and term.form.overstates and not term.moments.certain


def is_large(term: Term) -> bool:
    """Whether a copy of its dense factor L for each piece would make a program slow."""
    factor = term.moments.covariance.factor
    return isinstance(factor, np.ndarray) and factor.size * term.pieces > _LARGE


def add_form(builder: Builder, term: Term, columns: Indices, active: Mask | None = None) -> WrittenForm:
    """Write a term whose basis is complete. An untransformed one gets the cheapest exact form.

    A reduced lower form has multipliers for its `active` support rows alone.
    """
    covariance = term.moments.covariance
    if term.moments.certain:
        return add_lower_form(builder, term, columns, np.zeros((covariance.size, 0)))
    if not is_reduced(term.form):
        return add_lower_form(builder, term, columns, covariance.factor, layout=_LAYOUTS.get(term.form))
    assert term.basis is not None
    if is_upper(term):
        return add_upper_form(builder, term, columns, term.basis, covariance.factor)
    return add_lower_form(builder, term, columns, covariance.colour(term.basis), active)


def read_form(term: Term, written: WrittenForm, x: Array) -> TermOutcome:
    """The form's variables at a solution x of the program that holds it."""
    roots = np.sqrt(term.shares)
    cones, u = written.cones, x[written.u] / roots[:, None]
    variables = {"s": np.asarray(x[cones.s]), "q": x[written.q], "u": u}
    if term.form is Form.COMPACT and cones.coupling is not None:
        variables["Y"] = x[cones.coupling] / np.outer(roots, roots)
        variables["T"] = np.concatenate([x[block].ravel() for block in cones.quadratic])
    elif cones.coupling is not None:  # stacked cones solve faster, and have the same optimum
        variables["Q"] = _least_quadratic(x[cones.coupling], x[written.u])
    elif cones.quadratic:
        variables["Q"] = x[cones.quadratic[0]]
    if term.moments.certain:
        basis: Array | None = np.zeros((term.moments.covariance.width, 0))
    else:  # an exact form's Q lives in the span of its u
        basis = term.basis if is_reduced(term.form) else leading_basis(u.T)
    return TermOutcome(basis, witness=written.pieces.multipliers(x), variables=variables)


def _least_quadratic(coupling: Array, u: Array) -> Array:
    """Q = U·Y⁻¹·Uᵀ/4, which meets the cone of every piece."""
    values, vectors = np.linalg.eigh(coupling)
    floor = max(-2 * values[0], 1e-9 * max(values[-1], 1.0))  # Y is only definite to a solver's tolerance
    root = u.T @ vectors / np.sqrt(np.maximum(values, floor))
    return root @ root.T / 4


def program_size(problem: Problem, terms: Sequence[Term], split: bool = False) -> ProgramSize:
    """The size of the problem with these terms written out, found without building anything.

    With `split`, each reduced form also carries its whitened slopes, as ADMM's subproblems do.
    """
    rows = (problem.equalities, problem.inequalities, *problem.second_order, *problem.psd)
    lines = problem.size + sum(map(len, rows))
    nonzeros = problem.size + sum(part.matrix.nnz for part in rows)
    orders: list[int] = []
    for term in terms:
        if term.moments.certain:
            continue
        covariance, support = term.moments.covariance, term.moments.support
        pieces, dimension = term.pieces, dimension_of(term)
        orders += _LAYOUTS.get(term.form, Layout.cheapest(pieces, dimension)).orders(pieces, dimension)
        moving = np.diff(term.slopes.matrix.indptr).reshape(pieces, covariance.size) > 0
        moving[:, support.matrix.indices] = True
        lines += pieces * (len(support) + dimension) + int(moving.sum())
        nonzeros += term.slopes.matrix.nnz + pieces * (support.matrix.nnz + 2 * len(support))
        if is_reduced(term.form):
            nonzeros += pieces * covariance.width * dimension
        if split and is_large(term) and is_reduced(term.form):
            nonzeros += pieces * covariance.size * (dimension + 20)
        elif split or is_upper(term) or not is_reduced(term.form):
            factor = covariance.factor
            counts = np.diff(factor.indptr) if isinstance(factor, sp.csr_array) else (factor != 0).sum(1)
            lines += pieces * covariance.width
            nonzeros += int(moving.sum(0) @ counts)
    packed = sum(map(packed_size, orders))
    shared = packed_size(max(orders, default=0))
    return ProgramSize(lines + shared, nonzeros + packed, Cones(0, lines, (), tuple(orders)))


def with_form(terms: Sequence[Term], form: Form) -> list[Term]:
    """The terms as a transformation with its default dimension would leave them."""
    return [replace(term, form=form, dimension=default_dimension(term)) for term in terms]


def default_dimension(term: Term) -> int:
    return min(term.pieces, term.moments.covariance.rank)
