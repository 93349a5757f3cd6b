"""Sort the active components of a model, and refuse those that the solvers cannot honour."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pyomo.core.base import Block, Constraint, Objective, SOSConstraint, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData

from pyomo_odr.bridge.originals import require_current
from pyomo_odr.components.ambiguity_set import AmbiguitySetData
from pyomo_odr.components.base import DeclaredData
from pyomo_odr.components.guard import Guard, refuse_disjunct
from pyomo_odr.components.psd import PSDConstraintData
from pyomo_odr.components.rewritten import rewritten
from pyomo_odr.components.soc import SOCConstraintData
from pyomo_odr.components.term import TermData
from pyomo_odr.errors import InputError

REMEDIES = {
    "Arc": "Apply 'network.expand_arcs' first",
    "Complementarity": "Apply 'mpec.simple_disjunction' and then 'gdp.bigm' first",
    "Disjunct": "Apply 'gdp.bigm' first",
    "Disjunction": "Apply 'gdp.bigm' first",
    "LogicalConstraint": "Apply 'core.logical_to_linear' first",
    "SOSConstraint": (
        "Name a solver that reads it, as in solve(model, solver='scip'), or write it with binary variables "
        "(for a Piecewise, choose a pw_repn such as 'INC')"
    ),
}


@dataclass
class Survey:
    objective: ObjectiveData | None = None
    constraints: list[ConstraintData] = field(default_factory=list)
    terms: list[TermData] = field(default_factory=list)
    second_order: list[SOCConstraintData] = field(default_factory=list)
    psd: list[PSDConstraintData] = field(default_factory=list)
    sos: list[Any] = field(default_factory=list)


def survey(model: Any, with_sos: bool = False) -> Survey:
    check_model(model)
    found = Survey()
    members: dict[type, dict[int, Any]] = {Objective: {}, Constraint: {}}  # by id: a Reference repeats them
    blocks, seen = [model], {model}
    for block in blocks:  # which grows as we go
        require_current(block, model)
        if isinstance(block, DeclaredData):
            refuse_disjunct(block)
        if rewritten(block) is not None:
            pass  # its rows are the model's own
        elif isinstance(block, TermData):
            found.terms.append(block)
        elif isinstance(block, SOCConstraintData):
            found.second_order.append(block)
        elif isinstance(block, PSDConstraintData):
            found.psd.append(block)
        for component in block.component_map().values():
            if not isinstance(component, ActiveComponent) or _is_read_elsewhere(block, component):
                continue
            active = [member for member in component.values() if member.active] if component.active else []
            if component.ctype in members:
                members[component.ctype].update(zip(map(id, active), active, strict=True))
            elif component.ctype is Block:
                blocks += [member for member in dict.fromkeys(active) if member not in seen]
                seen.update(active)
            elif component.ctype is SOSConstraint and with_sos:
                found.sos += active
            elif active:
                _refuse(model, active[0])
    objectives = list(members[Objective].values())
    if len(objectives) > 1:
        raise InputError(
            f"Objectives '{objectives[0].name}' and '{objectives[1].name}' are both active. Deactivate one."
        )
    found.objective = objectives[0] if objectives else None
    found.constraints = list(members[Constraint].values())
    return found


def is_active(block: BlockData, root: BlockData) -> bool:
    """Whether the block is active, and every block above it that does not hold `root`."""
    above_root = set()
    while root is not None:
        above_root.add(root)
        root = root.parent_block()
    while block is not None and block not in above_root:
        if not block.active:
            return False
        block = block.parent_block()
    return True


def check_model(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise InputError(f"Expected a Pyomo ConcreteModel or one Block, not {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise InputError(f"Model '{model.name}' is abstract. Solve the result of its create_instance().")
    if not model.active:
        raise InputError(f"Block '{model.name}' is deactivated. Activate it to solve it.")


def _is_read_elsewhere(block: BlockData, component: Any) -> bool:
    return (
        isinstance(component, Guard | Suffix)
        or (isinstance(block, AmbiguitySetData) and component is block.component("support"))
        or (
            isinstance(block, TermData)
            and component is block.component("reformulation")
            and rewritten(block) is None
        )
    )


def _refuse(model: BlockData, member: Any) -> None:
    kind = member.ctype.__name__
    if kind in ("Disjunct", "Disjunction"):  # gdp.bigm would only fail on a component declared inside
        from pyomo.gdp import Disjunct

        for block in model.block_data_objects(active=True, descend_into=(Block, Disjunct)):
            if isinstance(block, DeclaredData):
                refuse_disjunct(block)
    remedy = REMEDIES.get(kind, "Rewrite it as linear, quadratic or conic constraints")
    raise InputError(
        f"{kind} '{member.name}' is active, and cannot be solved as it is. {remedy}, or deactivate it."
    )
