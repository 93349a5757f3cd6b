"""The transformations. Each gives every term that it rewrites a `reformulation` block."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from numbers import Integral
from typing import Any, ClassVar

from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import Objective
from pyomo.core.base.transformation import Transformation, TransformationFactory
from pyomo.core.expr.numvalue import value

from pyomo_odr.bridge.uses import first_stage, name_every_use
from pyomo_odr.components.term import TermData, describe
from pyomo_odr.core.term import Form
from pyomo_odr.errors import InputError
from pyomo_odr.transforms.explicit import explicit_form
from pyomo_odr.transforms.plain import NLP, SMALL_UNIT, SOCP, PlainRewrite, Style
from pyomo_odr.transforms.reformulation import Reformulation, reformulation_of
from pyomo_odr.transforms.standing import attach
from pyomo_odr.transforms.targets import blocks_among, by_term, find_terms

logger = logging.getLogger("pyomo.odr")
_TAKERS = {
    "dimension": "dro.nlp, dro.pca_* and dro.odr_*",
    "directions": "dro.odr_*",
    "explicit": "SDP",
}


class TermTransformation(Transformation):
    """Rewrites all of its terms or none."""

    keywords: ClassVar[tuple[str, ...]]

    def _check_keywords(self, name: str, options: dict[str, Any]) -> None:
        for keyword in options:
            if keyword not in self.keywords:
                hint = f" The {_TAKERS[keyword]} transformations take it." if keyword in _TAKERS else ""
                raise InputError(
                    f"{name} has no option '{keyword}'. It takes {', '.join(self.keywords)}.{hint}"
                )

    def _create_using(self, model: BlockData, **options: Any) -> BlockData:
        if isinstance(options.get("targets"), Iterator):  # Pyomo copies the options with the model
            options["targets"] = list(options["targets"])
        return super()._create_using(model, **options)


class Plain(TermTransformation):
    """Leaves an ordinary Pyomo model. A second application writes the terms anew, at the present data.

    Keyword Args:
        targets: A term, a block, or a list of them. The default is every active term and SOCConstraint.
        dimension: For dro.nlp, the most directions that a term may use. It may be a mapping keyed by term.
    """

    style: ClassVar[Style]

    def _apply_to(self, model: BlockData, **options: Any) -> None:
        name, targets = self.style.name, options.get("targets")
        self._check_keywords(name, options)
        targets = list(targets) if isinstance(targets, Iterator) else targets
        terms = find_terms(name, model, targets, replaces=(SOCP.name, NLP.name))
        dimensions = by_term(name, "dimension", options.get("dimension"), model, terms)
        for term, dimension in dimensions.items():
            if dimension is not None and (
                not isinstance(dimension, Integral) or isinstance(dimension, bool) or int(dimension) < 1
            ):
                raise InputError(
                    f"{name} of {term._title}: dimension is {describe(dimension)}. Give a whole number of at "
                    "least 1, or leave it out."
                )
        rewrite = PlainRewrite(model, self.style, dimensions)
        rewrite.apply(terms, None if targets is None else blocks_among(name, model, targets))
        weights = [
            value(use.weight) * term.reformulation.unit
            for term in terms
            for use in rewrite.uses.get(term, ())
            if use.row.ctype is Objective
        ]
        if 0 < max(weights, default=0) <= SMALL_UNIT:
            logger.warning(
                "%s: the objective's terms are so small that a solver's absolute tolerances may spoil its "
                "answer. Multiply the objective by a large number, or use odr_admm with solver=.",
                name,
            )
        inexact = [f"'{term.name}'" for term in terms if term.active and not term.reformulation.exact]
        if inexact:
            logger.warning(
                "%s wrote a safe form that may overstate %s. To refine it, apply the transformation again "
                "after a solve, or give the untransformed model to odr_admm with solver=.",
                name,
                ", ".join(inexact),
            )


@TransformationFactory.register(SOCP.name, doc="Write each term as linear rows and quadratic cones.")
class SecondOrderCones(Plain):
    """For Gurobi, CPLEX and SCIP. Exact where `term.reformulation.exact` says so, and safe elsewhere."""

    style = SOCP
    keywords = ("targets",)


@TransformationFactory.register(NLP.name, doc="Write each term as smooth rows, for a nonlinear solver.")
class SmoothRows(Plain):
    """For Ipopt and its kind. Pieces may be nonlinear in the variables, and every feasible point is safe."""

    style = NLP
    keywords = ("targets", "dimension")


class Rewrite(TermTransformation):
    """Writes terms as one of the semidefinite forms.

    Keyword Args:
        targets: A term, a block, or a list of them. The default is every active term.
        explicit: Whether to write real constraints and cones that may be edited, and not an outline.
        dimension: How many directions a reduced form keeps. The default is min(K, rank Σ).
        directions: "slopes" (the default), "pca", or an m × r array of displacements of `xi`.

    The last two may be mappings keyed by term. Each transformation takes those in its `keywords`.
    """

    form: ClassVar[Form]
    keywords: ClassVar[tuple[str, ...]] = ("targets", "explicit", "dimension", "directions")

    def _apply_to(self, model: BlockData, **options: Any) -> None:
        name, explicit = self.form.value, options.get("explicit", False)
        self._check_keywords(name, options)
        if explicit not in (True, False):
            raise InputError(f"{name}: explicit is {describe(explicit)}. Give True or False.")
        terms = find_terms(name, model, options.get("targets"))
        dimensions = by_term(name, "dimension", options.get("dimension"), model, terms)
        directions = by_term(name, "directions", options.get("directions"), model, terms)
        with PauseGC():
            outlines = {
                term: reformulation_of(term, self.form, dimensions[term], directions[term], not explicit)
                for term in terms
            }
            if explicit:
                _write_out(model, outlines)
                return
        try:
            for term, block in outlines.items():
                term.reformulation = block
        except BaseException:
            for term in terms:
                term.del_component("reformulation")
            raise


def _write_out(model: BlockData, outlines: dict[TermData, Reformulation]) -> None:
    uses = first_stage(model).uses()
    watched: dict[Any, Any] = {}
    blocks = {
        term: explicit_form(term, outline, uses.get(term, []), watched) for term, outline in outlines.items()
    }
    for term, block in blocks.items():
        attach(term, block)
    name_every_use(uses)


@TransformationFactory.register(Form.FULL.value, doc="Write each term as the paper's exact SDP.")
class FullSDP(Rewrite):
    """Exact, with K cones of order m + 1. Only small sets fit in memory."""

    form = Form.FULL
    keywords = ("targets", "explicit")


@TransformationFactory.register(Form.COMPACT.value, doc="Write each term as an exact SDP with small cones.")
class CompactSDP(Rewrite):
    """Exact, with no m × m matrix."""

    form = Form.COMPACT
    keywords = ("targets", "explicit")


@TransformationFactory.register(Form.PCA_LOWER.value, doc="Understate each term, on principal components.")
class PCALower(Rewrite):
    """A relaxation: `xi` moves only along the leading principal components."""

    form = Form.PCA_LOWER
    keywords = ("targets", "explicit", "dimension")


@TransformationFactory.register(Form.PCA_UPPER.value, doc="Overstate each term, on principal components.")
class PCAUpper(Rewrite):
    """A safe form: the second moment is limited only along the leading principal components."""

    form = Form.PCA_UPPER
    keywords = ("targets", "explicit", "dimension")


@TransformationFactory.register(Form.ODR_LOWER.value, doc="Understate each term, on optimised directions.")
class ODRLower(Rewrite):
    """A relaxation: `xi` moves only along directions that `odr_admm` optimises."""

    form = Form.ODR_LOWER


@TransformationFactory.register(Form.ODR_UPPER.value, doc="Overstate each term, on optimised directions.")
class ODRUpper(Rewrite):
    """A safe form: the second moment is limited only along directions that `odr_admm` optimises."""

    form = Form.ODR_UPPER


@TransformationFactory.register(
    Form.ODR_LOWER_REVISITED.value, doc="Understate each term, on directions from the upper form's ADMM."
)
class ODRLowerRevisited(Rewrite):
    """The relaxation of `dro.odr_lower` at a dimension of at most K, with the paper's third ADMM."""

    form = Form.ODR_LOWER_REVISITED
