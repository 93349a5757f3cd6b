"""How our components appear to the rest of Pyomo.

Solvers and file writers skip components that they do not know, but all read constraints and objectives. So
each of our blocks holds a constraint, its guard. The guard's body and a term's value are expression nodes
that Pyomo's tools can evaluate, search and rewrite, and that no solver or writer can translate.
"""

from __future__ import annotations

from typing import Any, NoReturn

from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData, ConstraintList, ScalarConstraint
from pyomo.core.base.var import Var
from pyomo.core.expr.numeric_expr import NumericExpression
from pyomo.core.expr.relational_expr import InequalityExpression
from pyomo.core.expr.visitor import (
    StreamBasedExpressionVisitor,
    evaluate_expression,
    identify_variables,
    replace_expressions,
)
from pyomo.repn.standard_repn import generate_standard_repn

from pyomo_odr.errors import InputError, ODRError

ROUTES = (
    "Solve the model with SolverFactory('odr_admm'), which drives another solver if you give it solver=, as "
    "in solve(model, solver='ipopt'). Or first apply the transformation 'dro.socp' or 'dro.nlp'"
)


def disjunct_around(block: BlockData) -> BlockData | None:
    parent = block.parent_block()
    while parent is not None and not hasattr(parent, "binary_indicator_var"):
        parent = parent.parent_block()
    return parent


def refuse_disjunct(block: BlockData) -> None:
    """Raise if one of our blocks was declared inside a Disjunct."""
    if (disjunct := disjunct_around(block)) is not None:
        raise InputError(
            f"{block._title} is declared inside Disjunct '{disjunct.name}'. Declare it outside the "
            "Disjunct, use a term's .expr in the Disjunct's constraint, and give gdp.bigm an explicit M."
        )


def refuse_other_solver(block: BlockData) -> NoReturn:
    disjuncts = (
        each for each in block.model().component_objects(active=True) if each.ctype.__name__ == "Disjunct"
    )
    hull = (
        " gdp.hull needs 'dro.socp' first, if a Disjunct holds a term."
        if next(disjuncts, None) is not None
        else ""
    )
    raise ODRError(
        f"{block._title} has no algebraic form that this solver, writer or transformation can read. "
        f"{ROUTES}, which leaves an ordinary Pyomo model. To leave the component out, deactivate it.{hull}"
    )


class OpaqueNode(NumericExpression):
    """An expression that stands for one of our blocks."""

    __slots__ = ("block",)
    PRECEDENCE = None

    def __init__(self, block: BlockData) -> None:
        self.block = block
        if "_args_" in NumericExpression.__slots__:  # before Pyomo 6.11; `clone` needs every slot filled
            self._args_ = ()  # type: ignore[misc]

    @property
    def args(self) -> tuple[Any, ...]:
        return ()

    def nargs(self) -> int:
        return len(self.args)

    def _to_string(self, values: Any, verbose: bool, smap: Any) -> str:
        if smap is not None:  # the GAMS and BARON writers would put the text in their file
            refuse_other_solver(self.block)
        return self.getname()

    def _is_fixed(self, values: Any) -> bool:
        return False

    def _compute_polynomial_degree(self, values: Any) -> None:
        return None


class SolveWith_odr_admm(OpaqueNode):
    """The value of a term, as a leaf of an expression."""

    __slots__ = ()

    def getname(self, *args: Any, **keywords: Any) -> str:
        return f"worst_case({self.block.name})"

    def create_node_with_local_data(self, args: Any, classtype: Any = None) -> SolveWith_odr_admm:
        return self

    def _apply_operation(self, values: Any) -> float:
        return self.block._current_value()


class GuardOf_odr_admm(OpaqueNode):
    """A block's violation, as a function of the expressions that the block holds."""

    __slots__ = ("_arguments",)

    def __init__(self, block: BlockData, expressions: tuple[Any, ...] = ()) -> None:
        super().__init__(block)
        # The empty node stops Pyomo from folding this one into a number once the others are constant.
        self._arguments: tuple[Any, ...] = (GuardOf_odr_admm(block), *expressions) if expressions else ()

    @property
    def args(self) -> tuple[Any, ...]:
        return self._arguments

    @property
    def expressions(self) -> tuple[Any, ...]:
        return self._arguments[1:]

    def __call__(self, exception: Any = True) -> Any:
        """Evaluate without the arguments: a term that nothing uses may hold variables with no value."""
        return evaluate_expression(GuardOf_odr_admm(self.block), bool(exception))

    def getname(self, *args: Any, **keywords: Any) -> str:
        return f"violation({self.block.name})"

    def create_node_with_local_data(self, args: Any, classtype: Any = None) -> GuardOf_odr_admm:
        return GuardOf_odr_admm(self.block, tuple(args[1:]))

    def _apply_operation(self, values: Any) -> float:
        return values[0] if values else self.block._violation()


# Of a node that they do not know, most solver interfaces print only the name of its class.
SolveWith_odr_admm.__name__ = GuardOf_odr_admm.__name__ = f"a component of pyomo-odr. {ROUTES}"


class Guard(ScalarConstraint):
    """The constraint `violation <= 0`. A transformation that rewrites it rewrites its block."""

    def construct(self, data: Any = None) -> None:
        if not self.is_constructed():
            self._constructed = True
            super().set_value(InequalityExpression((SolveWith_odr_admm(self.parent_block()), 0), False))

    def to_bounded_expression(self, evaluate_bounds: bool = False) -> tuple[None, GuardOf_odr_admm, int]:
        return None, self.expr.arg(0), 0

    @property
    def expr(self) -> InequalityExpression:
        """The same object for as long as the block's expressions are, since some tools use it as a key."""
        block = self.parent_block()
        refuse_disjunct(block)
        node, current = self._expr.arg(0), block._expressions()
        if not isinstance(node, GuardOf_odr_admm) or [*map(id, node.expressions)] != [*map(id, current)]:
            super().set_value(InequalityExpression((GuardOf_odr_admm(block, current), 0), False))
        return self._expr

    def set_value(self, expr: Any) -> None:
        """Take `scale * body + shift <= 0`, in which variables may have been replaced."""
        block = self.parent_block()
        low, body, high = ConstraintData(expr).to_bounded_expression()
        node = _find_guard(body, block)
        if node is not None and (low is None) != (high is None):
            stand_in = Var()
            stand_in.construct()
            excess = body - high if low is None else low - body
            parts = generate_standard_repn(replace_expressions(excess, {id(node): stand_in}), quadratic=False)
            pairs = zip(parts.linear_vars, parts.linear_coefs, strict=True)
            scale = sum(weight for variable, weight in pairs if variable is stand_in)
            if parts.is_linear() and scale > 0:
                block._replace_expressions(node.expressions)
                block._restate(scale, replace_expressions(excess, {id(node): 0}))
                return
        raise InputError(
            f"{block._title}: its guard can be scaled or given a slack, but not replaced. Apply 'dro.socp' "
            "or 'dro.nlp' before this transformation, or deactivate the component."
        )

    def activate(self) -> None:
        """Do nothing, as `deactivate` does."""

    def deactivate(self) -> None:
        """Do nothing: a loop over a model's constraints must not disarm the guard."""

    def disarm(self) -> None:
        """Let other solvers pass, because ordinary constraints now stand for the block."""
        self._active = False

    def arm(self) -> None:
        self._active = True

    def display(self, prefix: str = "", ostream: Any = None) -> None:
        """Show nothing: the block shows its own state."""

    def _pprint(self) -> tuple[Any, ...]:
        return [("Solvers", "odr_admm or odr_conic" if self.active else "any")], None, None, None


def _find_guard(body: Any, block: BlockData) -> GuardOf_odr_admm | None:
    found = []

    def enter(parent: Any, child: Any, position: int) -> tuple[bool, None]:
        if isinstance(child, GuardOf_odr_admm):
            found.append(child)
            return False, None
        return hasattr(child, "is_expression_type") and child.is_expression_type(), None

    if enter(None, body, 0)[0]:
        StreamBasedExpressionVisitor(beforeChild=enter).walk_expression(body)
    return found[0] if len(found) == 1 and found[0].block is block else None


class SupportRow(ConstraintData):
    """It takes no slack from `core.add_slack_variables`: a support is data, and not a demand."""

    __slots__ = ()

    def set_value(self, expr: Any) -> None:
        if self._expr is not None and type(expr) is tuple and len(expr) == 3:
            blocks = (variable.parent_block() for variable in identify_variables(expr[1]))
            if any(block.local_name.startswith("_core_add_slack_variables") for block in blocks):
                return
        super().set_value(expr)


class SupportRows(ConstraintList):
    _ComponentDataClass = SupportRow
