"""The block that a transformation adds to a term."""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from pyomo.core import NonNegativeReals, RangeSet, Reals, Var
from pyomo.core.base.block import ScalarBlock

from pyomo_odr.backends.program import Array
from pyomo_odr.bridge.terms import read_alone
from pyomo_odr.components.pickling import Fields, PlainPickle
from pyomo_odr.components.term import TermData
from pyomo_odr.core.directions import completed
from pyomo_odr.core.forms.transformed import is_exact, is_reduced
from pyomo_odr.core.outcome import TermOutcome
from pyomo_odr.core.problem import Form, Term
from pyomo_odr.errors import InputError
from pyomo_odr.transforms.outline import MEANINGS, Cones, ConicConstraint, Outline, outline_of
from pyomo_odr.transforms.subspace import Subspace, read_subspace

_MOST_AT_ONCE = 50_000  # a larger Var gets its members from a solve, which may yet be refused as too large


class Reformulation(PlainPickle, ScalarBlock):
    """A term's variables and cones in one form. Deactivate or delete it to have the term as declared.

    Attributes:
        form: Its `value` is the name of the transformation.
    """

    form: Form
    _subspace: Subspace
    _outline: Outline

    @property
    def transformation(self) -> str:
        return self.form.value

    @property
    def exact(self) -> bool:
        """Whether the form equals the term at any directions."""
        return is_exact(self._present())

    @property
    def directions(self) -> Array | None:
        """The displacements L·B (m × r) that `odr_conic` would use now; None for an exact form."""
        arrays = completed(self._present())
        return None if arrays.basis is None else np.asarray(arrays.moments.covariance.colour(arrays.basis))

    def apply(self, arrays: Term) -> Term:
        """The term's arrays, as declared for the present data, in this form."""
        if not self.active:
            return arrays
        self._require_unedited()
        return self._formed(self.parent_block(), arrays)

    def load(self, arrays: Term, found: TermOutcome) -> None:
        """Fill in the variables, and stand at the directions that they belong to."""
        outline = outline_of(arrays)
        if outline != self._outline:  # an update changed the rank or the support
            self._declare(outline)
        if not found.variables:  # a limit came before this form was solved
            for variable in self.component_data_objects(Var):
                variable.set_value(None)
            return
        solved: dict[str, Any] = {**found.variables, "multipliers": found.witness}
        for variable in self.component_objects(Var):
            values = np.ravel(solved[variable.local_name])
            whole = len(variable) == len(values)
            entries = variable.values() if whole else map(variable.__getitem__, variable.index_set())
            for entry, value in zip(entries, values.tolist(), strict=True):
                entry.set_value(value, skip_validation=True)
        if found.chosen and found.basis is not None:
            self._subspace = self._subspace.moved_to(arrays.moments.covariance.colour(found.basis))

    def _to_plain(self, fields: Fields) -> None:
        fields.update(form=self.form.value, _subspace=vars(self._subspace), _outline=asdict(self._outline))

    def _from_plain(self, fields: Fields) -> None:
        cones = {name: Cones(**each) for name, each in fields["_outline"]["cones"].items()}
        outline = Outline(**{**fields["_outline"], "cones": cones})
        fields.update(form=Form(fields["form"]), _subspace=Subspace(**fields["_subspace"]), _outline=outline)

    def _present(self) -> Term:
        term = self.parent_block()
        return self._formed(term, read_alone(term)[0])

    def _formed(self, term: TermData, arrays: Term) -> Term:
        require_covariance(self.form.value, term, arrays)
        _require_one_maximum(term, arrays, self.form)
        if not is_reduced(self.form):
            return replace(arrays, form=self.form)
        basis = self._subspace.leading(term, arrays)
        return replace(arrays, form=self.form, basis=basis, dimension=self._subspace.dimension_for(arrays))

    def _declare(self, outline: Outline) -> None:
        for component in list(self.component_objects(descend_into=False)):
            self.del_component(component)
        self._outline = outline
        for name, shape in outline.shapes.items():
            variable = Var(
                *(RangeSet(0, size - 1) for size in shape),
                domain=NonNegativeReals if name == "multipliers" else Reals,
                dense=math.prod(shape) <= _MOST_AT_ONCE,
                doc=MEANINGS[name],
            )
            self.add_component(name, variable)
        if outline.blocks:
            sides = enumerate(map(range, outline.blocks))
            self.T = Var([(at, i, j) for at, side in sides for i in side for j in side], doc=MEANINGS["T"])
        for name in outline.cones:
            self.add_component(name, ConicConstraint())

    def _require_unedited(self) -> None:
        """The solvers write the form afresh, so they would not see an edit."""
        remedy = "The solvers write the form themselves: constrain the model's own variables instead."
        own = {*self._outline.shapes, *self._outline.cones, *(["T"] if self._outline.blocks else [])}
        for name in sorted(own.symmetric_difference(self.component_map())):
            raise InputError(f"'{name}' was added to or deleted from '{self.name}'. {remedy}")
        for variable in (entry for whole in self.component_objects(Var) for entry in whole.values()):
            # The public `bounds`, or comparing sets with ==, would take many times as long.
            bounded = variable._lb is not None or variable._ub is not None
            domain = variable.domain
            if variable.fixed or bounded or (domain is not Reals and domain is not NonNegativeReals):
                raise InputError(
                    f"'{variable.name}' was fixed, bounded or given a domain. Undo that. {remedy}"
                )


def _require_one_maximum(term: TermData, arrays: Term, form: Form) -> None:
    if not arrays.loss.complete:
        raise InputError(
            f"{form.value} rewrites one maximum of pieces, but {term._title} has a sum of maxima, recourse "
            "or robust rows. Solve with odr_admm, use dro.socp, or leave the term out with targets=."
        )


def require_covariance(name: str, term: TermData, arrays: Term) -> None:
    """The paper's forms need Delage and Ye's set on a polyhedron."""
    if arrays.ambiguity.moments is None:
        raise InputError(
            f"{name} needs a MomentSet with a covariance and linear support rows, but {term._title} is on "
            f"{arrays.ambiguity.description}. Solve it untransformed with odr_admm, or use dro.socp."
        )


def reformulation_of(
    term: TermData, form: Form, dimension: Any, directions: Any, declare: bool = True
) -> Reformulation:
    """Check the options and build the block, which is not yet part of the term."""
    arrays, reader = read_alone(term)
    require_covariance(form.value, term, arrays)
    _require_one_maximum(term, arrays, form)
    arrays, subspace = replace(arrays, form=form), Subspace()
    if is_reduced(form):
        variables = reader.symbols.variables
        subspace = read_subspace(term, arrays, reader.set_of[term], variables, dimension, directions)
    notation = ", where L L' is the covariance" + (" and L B the directions" if is_reduced(form) else "")
    block = Reformulation(concrete=True, doc=form.value + notation)
    block.form, block._subspace = form, subspace
    if declare:
        block._declare(outline_of(replace(arrays, dimension=subspace.dimension_for(arrays))))
    return block
