"""Scalar, indexed and abstract blocks that are built from keyword arguments.

A component is four classes, as in Pyomo itself::

    class ThingData(DeclaredData):
        def _build(self, *, size, colour=None): ...      # its signature lists the keywords

    class Thing(Declared):
        _ComponentDataClass = ThingData

    class ScalarThing(ThingData, Thing): ...
    class IndexedThing(Thing): ...
"""

from __future__ import annotations

import functools
import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from numbers import Real
from typing import Any, ClassVar

from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.expression import Expression, ExpressionData
from pyomo.core.base.global_set import UnindexedComponent_index, UnindexedComponent_set
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.set import SetData
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.core.pyomoobject import PyomoObject

from pyomo_odr.components import dispatch_tables
from pyomo_odr.components.guard import Guard
from pyomo_odr.components.rewritten import rewritten
from pyomo_odr.errors import InputError

BLOCK_KEYWORDS = ("name", "doc")
OWN_NAMES = ("guard", "support", "xi")

dispatch_tables.register()


class DeclaredData(BlockData):
    """One member of a component. Each holds a guard, which stops solvers that would ignore it."""

    _build: Callable[..., None]  # checks the arguments, functions already called, and fills the block
    _read_only: ClassVar[tuple[str, ...]] = ("rule",)  # a block would take these, and nothing would read them

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._read_only:
            raise InputError(
                f"{self._title}: {name} cannot be assigned. Delete the component and declare it again, or "
                "build it from mutable Params or a named Expression and change those."
            )
        super().__setattr__(name, value)

    def add_component(self, name: str, val: Any) -> None:
        """Our own Var and constraints keep their names, which `core.scale_model` would give a prefix."""
        own = getattr(val, "_name", None)
        super().add_component(own if own in OWN_NAMES and self.component(own) is None else name, val)

    def del_component(self, name_or_object: Any) -> None:
        if (block := rewritten(self)) is not None and block is self.component(name_or_object):
            block.deactivate()
        super().del_component(name_or_object)

    def activate(self) -> None:
        super().activate()
        if (block := rewritten(self)) is not None:
            block._follow_owner()

    def deactivate(self) -> None:
        super().deactivate()
        if (block := rewritten(self)) is not None:
            block._follow_owner()

    def _holders(self) -> list[ExpressionData]:
        """The named Expressions in which the block keeps what the user wrote."""
        named = self.component_map(Expression).items()
        return [member for name, whole in named if name != "expr" for member in whole.values()]

    def _expressions(self) -> tuple[Any, ...]:
        """What the guard shows to Pyomo's tools. The entries of a set's `xi` come last."""
        xi = self.component("xi")
        return (*(holder.expr for holder in self._holders()), *(() if xi is None else xi.values()))

    def _replace_expressions(self, expressions: tuple[Any, ...]) -> None:
        """Take the result of a substitution in `_expressions()`."""
        holders = self._holders()
        for old, new in zip(self._expressions()[len(holders) :], expressions[len(holders) :], strict=True):
            if new is not old:
                raise InputError(
                    f"{self._title}: '{old.name}' is random, and cannot be scaled or replaced. Give it no "
                    "scaling factor, or the factor 1."
                )
        places = [(holder.parent_component().local_name, holder.index()) for holder in holders]
        self._renew_holders()
        for holder, (name, index), new in zip(holders, places, expressions, strict=False):
            if (block := rewritten(self)) is not None:
                block._substitute(holder, self.component(name)[index], new)
            else:
                self.component(name)[index].set_value(new)

    def _renew_holders(self) -> None:
        """A row that holds one of them may yet get the same substitution, so the old ones must not change."""
        for name, old in list(self.component_map(Expression).items()):
            values = {index: holder.expr for index, holder in old.items()}
            if name != "expr" and any(map(is_potentially_variable, values.values())):
                self.del_component(old)
                indexes = [list(values)] if old.is_indexed() else []
                self.add_component(name, Expression(*indexes, initialize=values))

    @property
    def _constrains(self) -> bool:
        """Whether it limits the variables by itself, which a set and a term with a value do not."""
        return self.component("xi") is None and self.component("expr") is None

    def _violation(self) -> float:
        """At most 0 if the variables' values meet the component. It is 0 for one that constrains nothing."""
        return 0.0

    def _restate(self, scale: float, shift: Any) -> None:
        """Ask that `scale * violation + shift` is at most 0, for a positive number `scale`."""

    @property
    def _title(self) -> str:
        """How messages name this member: "MomentSet 'price[2]'"."""
        return f"{self.parent_component()._kind} '{self.name}'"

    def _state(self) -> str:
        """What `display` says of this member."""
        return f"Active={self.active}"

    def display(self, filename: Any = None, ostream: Any = None, prefix: str = "") -> None:
        """Print a summary, and the variables of a transformation."""
        _display([self], filename, ostream, prefix)

    def _display(self, ostream: Any, prefix: str) -> None:
        print(f"{prefix}{self.parent_component()._kind} {self.name} : {self._state()}", file=ostream)
        for block in self.component_objects(Block, active=True, descend_into=False):
            block.display(ostream=ostream, prefix=prefix + "  ")


class Declared(Block):
    """The container. Any argument may be a function `f(parent_block, *index)`."""

    _ComponentDataClass: ClassVar[type[DeclaredData]]
    _rule_argument: ClassVar[str | None] = None  # the argument that `rule=` stands for
    _literal_arguments: ClassVar[tuple[str, ...]] = ()  # never called, even if callable
    _positional_argument: ClassVar[str | None] = None  # the one that may stand beside the index sets

    _kind: ClassVar[str]
    _variants: ClassVar[dict[bool, type[Declared]]]  # keyed by whether it is indexed

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if Declared in cls.__bases__:
            cls._kind, cls._variants = cls.__name__, {}
        elif issubclass(cls, BlockData):
            cls._variants.setdefault(False, cls)
            cls.__init__ = Declared.__init__  # type: ignore[method-assign]  # not BlockData's
        else:
            cls._variants.setdefault(True, cls)

    def __new__(cls, *indexes: Any, **keywords: Any) -> Any:
        if Declared not in cls.__bases__:
            return super().__new__(cls)
        indexed = any(index is not UnindexedComponent_set for index in cls._indexes(indexes, keywords))
        return super().__new__(cls._variants[indexed])

    def __init__(self, *indexes: Any, **keywords: Any) -> None:
        indexes = self._indexes(indexes, keywords)
        own = {name: keywords.pop(name) for name in BLOCK_KEYWORDS if name in keywords}
        arguments = self._checked(keywords)
        self._check_indexes(indexes)
        scalar = isinstance(self, BlockData)
        if scalar:
            BlockData.__init__(self, component=self)
        Block.__init__(self, *indexes, **own)
        if scalar:
            self._data[None] = self
            self._index = UnindexedComponent_index
        self._arguments: dict[str, Any] | None = arguments

    @classmethod
    def _indexes(cls, positional: tuple[Any, ...], keywords: dict[str, Any]) -> tuple[Any, ...]:
        """The index sets. The positional argument, which stands first or after them, joins the keywords."""
        indexes, name = list(positional), cls._positional_argument
        if name and name not in keywords and not all(isinstance(each, SetData) for each in indexes):
            keywords[name] = indexes.pop(-1 if isinstance(indexes[0], SetData) else 0)
        if name and any(isinstance(each, Real) for each in indexes):
            raise InputError(
                f"{cls._kind} takes only {name} and index sets by position. Give the number by its keyword."
            )
        return tuple(indexes)

    @classmethod
    def _checked(cls, keywords: dict[str, Any]) -> dict[str, Any]:
        parameters = _parameters(cls._ComponentDataClass._build)
        rule = keywords.pop("rule", None)
        if rule is not None:
            if cls._rule_argument is None:
                raise InputError(
                    f"{cls._kind} takes no rule=. Give the function to the argument that it computes: "
                    f"{', '.join(parameters)}."
                )
            if cls._rule_argument in keywords:
                raise InputError(f"{cls._kind} got both rule= and {cls._rule_argument}=. Give one.")
            keywords[cls._rule_argument] = rule
        for name in keywords:
            if name not in parameters:
                raise InputError(f"{cls._kind} has no argument '{name}'. It takes {', '.join(parameters)}.")
        for name, parameter in parameters.items():
            if parameter.default is parameter.empty and name not in keywords:
                raise InputError(f"{cls._kind} needs {name}=. Positional arguments are index sets.")
        return keywords

    @classmethod
    def _check_indexes(cls, indexes: tuple[Any, ...]) -> None:
        for index in indexes:
            for member in index if isinstance(index, list | tuple) else (index,):
                if isinstance(member, PyomoObject) and (member.is_numeric_type() or member.is_logical_type()):
                    raise InputError(
                        f"{cls._kind} got an expression by position, where index sets go. "
                        f"Name it: {', '.join(_parameters(cls._ComponentDataClass._build))}."
                    )

    def _warn_of_shared_list(self) -> None:
        """A list as long as the index looks like an entry for each member, but each takes all of it."""
        assert self._arguments is not None
        given = self._arguments.get(self._rule_argument or "")
        if (
            isinstance(given, list | IndexedComponent)
            and 1 < len(given) == len(self)
            and not any(map(is_function, self._arguments.values()))
        ):
            warnings.warn(
                f"{self._kind} '{self.name}': every member takes all {len(given)} entries of "
                f"{self._rule_argument}. For one entry each, give a function of the block and the index.",
                stacklevel=2,
            )

    def construct(self, data: Any = None) -> None:
        if self.is_constructed():
            return
        self._constructed = True
        try:
            for anonymous in self._anonymous_sets or ():
                anonymous.construct()
            if self.index_set().isfinite():
                for index in self.index_set():
                    self._declare(index)
                self._warn_of_shared_list()
        except BaseException:
            # Pyomo would leave the half-built component on the model.
            if self.parent_block() is not None:
                self.parent_block().del_component(self)
            raise
        if not self.is_indexed():
            self._arguments = None  # no further member can be asked for, so copies need not carry them

    def display(self, filename: Any = None, ostream: Any = None, prefix: str = "") -> None:
        """Print each member."""
        _display(self.values(), filename, ostream, prefix)

    def _getitem_when_not_present(self, index: Any) -> DeclaredData:
        member = None if self._arguments is None else self._declare(index)
        if member is None:
            raise KeyError(index)
        return member

    def _declare(self, index: Any) -> DeclaredData | None:
        """Build one member, unless its rule skips it."""
        assert self._arguments is not None
        key = () if not self.is_indexed() else index if type(index) is tuple else (index,)
        arguments = {}
        # The rule goes first: the other arguments need not exist where it skips.
        for name in sorted(self._arguments, key=lambda name: name != self._rule_argument):
            argument = self._arguments[name]
            if is_function(argument) and name not in self._literal_arguments:
                argument = called(f"{self._kind} '{self.name}'", name, argument, self.parent_block(), key)
            if argument is Block.Skip:
                self._data.pop(index, None)
                return None
            arguments[name] = argument
        member = self._setitem_when_not_present(index)
        try:
            member._build(**arguments)
            member.guard = Guard()
        except BaseException:
            del self._data[index]
            raise
        return member


def _display(members: Iterable[DeclaredData], filename: Any, ostream: Any, prefix: str) -> None:
    with nullcontext(ostream) if filename is None else open(filename, "w") as stream:
        for member in members:
            member._display(stream, prefix)


def called(title: str, name: str, function: Callable[..., Any], block: Any, key: tuple[Any, ...]) -> Any:
    """The argument that a function gives. One that expects other parameters is refused."""
    try:
        return function(block, *key)
    except TypeError as error:
        if error.__traceback__ is None or error.__traceback__.tb_next is not None:  # raised inside it
            raise
        raise InputError(
            f"{title}: the function for {name} is called with the block and {len(key)} index values, and "
            f"must return the whole argument, not one entry of it: {error}."
        ) from None


def is_function(argument: Any) -> bool:
    """Pyomo's components and expressions are callable too, but they are data."""
    return callable(argument) and not isinstance(
        argument, PyomoObject | ComponentBase | type | IndexedComponent_slice
    )


@functools.cache
def _parameters(build: Callable[..., None]) -> Mapping[str, inspect.Parameter]:
    return dict(list(inspect.signature(build).parameters.items())[1:])
