"""A block of Vars and constraints that stands for one of our components."""

from __future__ import annotations

from typing import Any

from pyomo.core.base.block import BlockData, ScalarBlock
from pyomo.core.base.expression import ScalarExpression

from pyomo_odr.components.guard import SolveWith_odr_admm
from pyomo_odr.errors import ODRError


class IdleValue(ScalarExpression):
    """The `.expr` of a term that nothing uses. No solver brings its variable down to the worst case."""

    def __call__(self, exception: Any = True) -> Any:
        try:
            return self.parent_block().worst_case().value
        except ODRError:
            if exception:
                raise
            return None


class Rewritten(ScalarBlock):
    """The `reformulation` of a term or a cone. While it is active, solvers read it and not its owner.

    Attributes:
        transformation: The name of what wrote it.
        exact: Whether the rewritten model has the optimum of the declared one.
    """

    transformation: str
    exact: bool
    _stand_in: tuple[Any, ...] = ()  # the value of a term, in a tuple so that it is not taken for a component
    _safe = True  # whether inexact rows overstate their term, and do not understate it
    _idle = False  # whether no constraint and no objective held that value
    _hidden: tuple[Any, ...] = ()  # components that were deactivated, because these rows stand for them too

    def activate(self) -> None:
        super().activate()
        self._follow_owner()
        self.parent_block().guard.disarm()
        for component in self._hidden:
            component.deactivate()

    def deactivate(self) -> None:
        """Leave the owner as it was declared."""
        super().deactivate()
        self._follow_owner()
        self.parent_block().guard.arm()
        for component in self._hidden:
            component.activate()

    def _follow_owner(self) -> None:
        """Without these rows, nothing bounds the variable that stands for a term. Then its guard must."""
        owner = self.parent_block()
        if self._stand_in:
            stands = self.active and owner.active
            owner.expr.set_value(self._stand_in[0] if stands else SolveWith_odr_admm(owner))
            owner.expr.__class__ = IdleValue if stands and self._idle else ScalarExpression

    def _substitute(self, holder: Any, successor: Any, expression: Any) -> None:
        """A Pyomo transformation replaces an Expression of the owner, and its variables as in these rows."""
        successor.set_value(expression)


def rewritten(block: BlockData) -> Rewritten | None:
    """The block that stands for this one now, if there is one."""
    found = block.component("reformulation")
    return found if isinstance(found, Rewritten) and found.active else None
