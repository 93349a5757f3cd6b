"""Our entries in the tables by which Pyomo's expression walkers find a node's handler.

The tables are private, and may move. No answer depends on them: without its entry a walker still raises, but
with a poorer message.
"""

from __future__ import annotations

import functools
import importlib
from typing import Any, NoReturn

from pyomo.core.expr import numeric_expr as nodes

from pyomo_odr.components.guard import GuardOf_odr_admm, OpaqueNode, SolveWith_odr_admm, refuse_other_solver
from pyomo_odr.errors import ODRError


def _refuse_in_visitor(visitor: Any, node: OpaqueNode, *results: Any) -> NoReturn:
    refuse_other_solver(node.block)


def _refuse_in_collector(node: OpaqueNode, *context: Any) -> NoReturn:
    refuse_other_solver(node.block)


def _refuse_in_hull(node: OpaqueNode) -> NoReturn:
    """Where `gdp.hull` cannot evaluate a term, it would ask Gurobi for a point at which it can."""
    raise ODRError(
        f"{node.block._title} stands in a Disjunct, where gdp.hull needs its algebraic form. Apply "
        "'dro.socp' first. Or use 'gdp.bigm' with an explicit M, and solve with SolverFactory('odr_admm')."
    )


def _units(visitor: Any, node: Any, children: Any) -> Any:
    """A term or a maximum has the units of its pieces, which must agree. A piece that is 0 fits any."""
    pieces = [] if type(node) is GuardOf_odr_admm else node.args
    if type(node) is SolveWith_odr_admm:
        pieces = [piece.expr for piece in node.block._listed.values()]
    return type(visitor)(visitor._pyomo_units_container).walk_expression(sum(pieces))


# What `odr.maximum` and `odr.minimum` return. Pyomo has no rule for their units.
EXTREMES = (nodes.MaxExpression, nodes.MinExpression, nodes.NPV_MaxExpression, nodes.NPV_MinExpression)
HANDLERS = (
    ("pyomo.repn.linear", "LinearRepnVisitor.exit_node_dispatcher", _refuse_in_visitor),
    ("pyomo.repn.quadratic", "QuadraticRepnVisitor.exit_node_dispatcher", _refuse_in_visitor),
    ("pyomo.repn.ampl", "_operator_handles", _refuse_in_visitor),
    ("pyomo.repn.standard_repn", "_repn_collectors", _refuse_in_collector),
    ("pyomo.contrib.solver.solvers.scip.base", "_operator_map", _refuse_in_collector),
    ("pyomo.gdp.plugins.hull", "_expr_handlers", _refuse_in_hull),
    ("pyomo.core.base.units_container", "PintUnitExtractionVisitor.node_type_method_map", _units),
)


def register() -> None:
    for module, path, handler in HANDLERS:
        try:
            table: Any = functools.reduce(getattr, path.split("."), importlib.import_module(module))
        except (ImportError, AttributeError):
            continue
        for node in (SolveWith_odr_admm, GuardOf_odr_admm, *(EXTREMES if handler is _units else ())):
            table.setdefault(node, handler)
