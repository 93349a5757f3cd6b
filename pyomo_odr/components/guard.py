"""What stops other solvers and the file writers from answering without a model's terms.

Some of them skip components that they do not know, but all read constraints and objectives. So each
of our blocks holds a constraint that raises when read, and a term's value is a node that they cannot walk.
"""

from __future__ import annotations

import importlib
from typing import Any, NoReturn

from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ScalarConstraint
from pyomo.core.expr.numeric_expr import NumericExpression
from pyomo.core.expr.relational_expr import InequalityExpression

from pyomo_odr.errors import InputError, ODRError


def refuse_disjunct(block: BlockData) -> None:
    """Raise if one of our blocks was declared inside a Disjunct."""
    parent = block.parent_block()
    while parent is not None:
        if hasattr(parent, "binary_indicator_var"):
            raise InputError(
                f"{block._title} is declared inside Disjunct '{parent.name}'. Declare it outside the "
                "Disjunct, use a term's .expr in the Disjunct's constraint, and give gdp.bigm an explicit M."
            )
        parent = parent.parent_block()


def refuse_other_solver(block: BlockData) -> NoReturn:
    refuse_disjunct(block)
    raise ODRError(
        f"{block._title} has no algebraic form that other solvers, file writers or transformations can "
        "read. Solve the model with SolverFactory('odr_admm'), or with 'odr_conic' after a dro.* "
        "transformation; or deactivate the component."
    )


class SolveWith_odr_admm(NumericExpression):
    """The value of a term, as a leaf of an expression. Some writers print only this class's name."""

    __slots__ = ("block",)
    PRECEDENCE = None

    def __init__(self, block: BlockData) -> None:
        self.block = block

    @property
    def args(self) -> tuple[()]:
        return ()

    def nargs(self) -> int:
        return 0

    def getname(self, *args: Any, **keywords: Any) -> str:
        return f"worst_case({self.block.name})"

    def create_node_with_local_data(self, args: Any, classtype: Any = None) -> SolveWith_odr_admm:
        return self

    def _to_string(self, values: Any, verbose: bool, smap: Any) -> str:
        return self.getname()

    def _is_fixed(self, values: Any) -> bool:
        return False

    def _compute_polynomial_degree(self, values: Any) -> None:
        return None

    def _apply_operation(self, values: Any) -> float:
        value: float | None = getattr(self.block, "_value", None)
        if value is None:
            raise InputError(
                f"{self.block._title} has no value until a solve loads one. For the worst case at the "
                f"variables' current values, call {self.block.name}.worst_case().value."
            )
        return value


class Guard(ScalarConstraint):
    """A constraint that raises when read. It is active exactly when its block is."""

    def construct(self, data: Any = None) -> None:
        self._constructed = True
        self.set_value(InequalityExpression((SolveWith_odr_admm(self.parent_block()), 0), False))

    def to_bounded_expression(self, evaluate_bounds: bool = False) -> NoReturn:
        refuse_other_solver(self.parent_block())

    def deactivate(self) -> None:
        """Stay active: a loop over a model's constraints must not disarm the guard."""

    def display(self, prefix: str = "", ostream: Any = None) -> None:
        """Show nothing: there is no value."""

    def _pprint(self) -> tuple[Any, ...]:
        return [("Solvers", "odr_admm or odr_conic")], None, None, None


def _refuse_in_visitor(visitor: Any, node: SolveWith_odr_admm, *results: Any) -> NoReturn:
    refuse_other_solver(node.block)


def _refuse_in_collector(node: SolveWith_odr_admm, *context: Any) -> NoReturn:
    refuse_other_solver(node.block)


def _register_with_writers() -> None:
    """A writer can meet a term's value before its guard. These tables are private, and may move."""
    for module, path, handler in (
        ("pyomo.repn.linear", "LinearRepnVisitor.exit_node_dispatcher", _refuse_in_visitor),
        ("pyomo.repn.quadratic", "QuadraticRepnVisitor.exit_node_dispatcher", _refuse_in_visitor),
        ("pyomo.repn.ampl", "_operator_handles", _refuse_in_visitor),
        ("pyomo.repn.standard_repn", "_repn_collectors", _refuse_in_collector),
    ):
        try:
            table: Any = importlib.import_module(module)
            for name in path.split("."):
                table = getattr(table, name)
            table[SolveWith_odr_admm] = handler
        except (ImportError, AttributeError):
            continue


_register_with_writers()
