"""The seven transformations. Each gives every term that it rewrites a `reformulation` block."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar

from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.base.transformation import Transformation, TransformationFactory

from pyomo_odr.core.problem import Form
from pyomo_odr.errors import InputError
from pyomo_odr.transforms.reformulation import reformulation_of
from pyomo_odr.transforms.targets import by_term, find_terms


class Rewrite(Transformation):
    """Rewrites terms into variables and cones, either all of them or none.

    Keyword Args:
        targets: A term, a block, or a list of them. The default is every active term.
        dimension: How many directions a reduced form keeps. The default is min(K, rank Σ).
        directions: "slopes" (the default), "pca", or an m × r array of displacements of `xi`.

    The last two may be mappings keyed by term. Each transformation takes those in its `keywords`.
    """

    form: ClassVar[Form]
    keywords: ClassVar[tuple[str, ...]] = ("targets", "dimension", "directions")

    def _apply_to(self, model: BlockData, **options: Any) -> None:
        name = self.form.value
        for keyword in options:
            if keyword not in self.keywords:
                takers = "dro.pca_* and dro.odr_*" if keyword == "dimension" else "dro.odr_*"
                hint = f" The {takers} transformations take it." if keyword in Rewrite.keywords else ""
                raise InputError(
                    f"{name} has no option '{keyword}'. It takes {', '.join(self.keywords)}.{hint}"
                )
        terms = find_terms(name, model, options.get("targets"))
        dimensions = by_term(name, "dimension", options.get("dimension"), model, terms)
        directions = by_term(name, "directions", options.get("directions"), model, terms)
        with PauseGC():
            blocks = [reformulation_of(term, self.form, dimensions[term], directions[term]) for term in terms]
        try:
            for term, block in zip(terms, blocks, strict=True):
                term.reformulation = block
        except BaseException:
            for term in terms:
                term.del_component("reformulation")
            raise

    def _create_using(self, model: BlockData, **options: Any) -> BlockData:
        if isinstance(options.get("targets"), Iterator):  # Pyomo copies the options with the model
            options["targets"] = list(options["targets"])
        return super()._create_using(model, **options)


@TransformationFactory.register(Form.FULL.value, doc="Write each term as the paper's exact SDP.")
class FullSDP(Rewrite):
    """Exact, with K cones of order m + 1. Only small sets fit in memory."""

    form = Form.FULL
    keywords = ("targets",)


@TransformationFactory.register(Form.COMPACT.value, doc="Write each term as an exact SDP with small cones.")
class CompactSDP(Rewrite):
    """Exact, with no m × m matrix."""

    form = Form.COMPACT
    keywords = ("targets",)


@TransformationFactory.register(Form.PCA_LOWER.value, doc="Understate each term, on principal components.")
class PCALower(Rewrite):
    """A relaxation: `xi` moves only along the leading principal components."""

    form = Form.PCA_LOWER
    keywords = ("targets", "dimension")


@TransformationFactory.register(Form.PCA_UPPER.value, doc="Overstate each term, on principal components.")
class PCAUpper(Rewrite):
    """A safe form: the second moment is limited only along the leading principal components."""

    form = Form.PCA_UPPER
    keywords = ("targets", "dimension")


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
