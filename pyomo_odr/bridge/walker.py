"""Expand Pyomo expressions into monomials of degree at most 2.

The walk goes from the root down and carries the factor that multiplies the subtree: a number, and at
most one symbol. So sums, scalings and products with a variable build no intermediate result, and a
bi-affine piece costs a few list appends for each of its products. Nothing recurses.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import is_fixed, native_numeric_types, native_types
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from pyomo_odr.bridge.monomials import Monomials
from pyomo_odr.bridge.symbols import Refusal, Symbols
from pyomo_odr.bridge.trees import holds
from pyomo_odr.components.guard import SolveWith_odr_admm
from pyomo_odr.errors import BOUND_THE_TERM, OTHER_SOLVER, InputError

Polynomial = dict[tuple[int, int], float]
Task = tuple[Any, float, int]  # some nodes or a deferred step; then the number and the code that multiply it

VARIABLES = frozenset((VarData, ScalarVar))
IN_XI = "A term's pieces must be affine in xi. Make the function an entry of the set, or use affine pieces."
IN_RECOURSE = "Recourse variables must enter linearly, and only a Param may multiply a maximum."
IN_TERM = f"A term may only be multiplied by a number or a Param. {BOUND_THE_TERM}"
IN_VARIABLES = f"Alone, odr_admm takes only linear and convex quadratic expressions. {OTHER_SOLVER}"


class Walker:
    """Reads current values: of Params, of fixed variables and of named Expressions."""

    def __init__(self, symbols: Symbols, lift: Callable[[Any], Any] | None = None) -> None:
        self.symbols = symbols
        self.lift = lift  # makes an expression affine in the variables first, by giving it new ones
        self._named: dict[int, Polynomial] = {}  # by id, so that a shared Expression is walked once
        self._first: list[int] = []
        self._second: list[int] = []
        self._values: list[float] = []
        self._tasks: list[Task] = []
        self._marks: list[int] = []  # where the output of each unfinished operand starts

    def expand(self, expressions: Iterable[Any], title: Callable[[int], str]) -> Monomials:
        """One row an expression. `title(row)` names a row, and is called only for a refusal."""
        self._first, self._second, self._values, self._tasks, self._marks = [], [], [], [], []
        ends = [0]
        try:
            self._walk(expressions if self.lift is None else map(self.lift, expressions), ends)
        except Refusal as refusal:
            raise InputError(f"{title(len(ends) - 1)} {refusal}") from None
        first, second = (np.fromiter(codes, np.intp, ends[-1]) for codes in (self._first, self._second))
        height = len(ends) - 1
        found = Monomials(
            row=np.repeat(np.arange(height), np.diff(ends)),
            low=np.minimum(first, second),
            high=np.maximum(first, second),
            value=np.fromiter(self._values, float, ends[-1]),
            height=height,
            symbols=self.symbols,
            title=title,
        )
        finite = np.isfinite(found.value)
        if not finite.all():
            entry = int(finite.argmin())
            found.refuse(entry, f"has {found.value[entry]} for the coefficient of {{}}. Give finite data.")
        return found

    def _walk(self, expressions: Iterable[Any], ends: list[int]) -> None:
        """The inner loop, with the common nodes written out in place."""
        tasks, code_of, add = self._tasks, self.symbols.codes.get, self.symbols.add
        first, second, values = self._first.append, self._second.append, self._values.append
        monomial, product = nodes.MonomialTermExpression, nodes.ProductExpression
        linear, general_sum = nodes.LinearExpression, nodes.SumExpression
        for expression in expressions:
            tasks.append(((expression,), 1.0, 0))
            while tasks:
                work, scale, partner = tasks.pop()
                if callable(work):
                    work(scale, partner)
                    continue
                for node in work:
                    kind, other = type(node), partner
                    if kind is product and not partner:
                        left, right = node.args
                        if type(right) in VARIABLES:
                            if other := code_of(id(right)) or add(right):
                                node, kind = left, type(left)
                        elif type(left) in VARIABLES and (other := code_of(id(left)) or add(left)):
                            node, kind = right, type(right)
                    if kind is monomial:
                        factor, node = node.args
                        if type(factor) is not float:
                            factor = float(factor) if type(factor) in native_numeric_types else number(factor)
                        code = code_of(id(node)) or add(node)
                        value = scale * factor if code else scale * factor * number(node)
                    elif kind in VARIABLES:
                        code = code_of(id(node)) or add(node)
                        value = scale if code else scale * number(node)
                    elif kind is linear or kind is general_sum:
                        tasks.append((node.args, scale, other))
                        continue
                    elif kind in native_numeric_types:
                        code, value = 0, scale * float(node)
                    else:
                        self._visit(node, scale, other)
                        continue
                    first(other)
                    second(code)
                    values(value)
            ends.append(len(self._values))

    def _visit(self, node: Any, scale: float, partner: int) -> None:
        if _is_data(node):
            self._emit(partner, 0, scale * number(node))
        elif node.is_variable_type():
            code = self.symbols.codes.get(id(node)) or self.symbols.add(node)
            self._emit(partner, code, scale if code else scale * number(node))
        elif isinstance(node, nodes.ProductExpression):
            self._multiply(node.arg(0), node.arg(1), scale, partner)
        elif isinstance(node, nodes.SumExpression):
            self._tasks.append((node.args, scale, partner))
        elif isinstance(node, nodes.NegationExpression):
            self._tasks.append((node.args, -scale, partner))
        elif isinstance(node, SolveWith_odr_admm):
            self._emit(partner, self.symbols.term_column(node.block) + 1, scale * node.block._sign)
        elif node.is_named_expression_type():
            self._visit_named(node, scale, partner)
        else:
            self._visit_function(node, scale, partner)

    def _visit_function(self, node: Any, scale: float, partner: int) -> None:
        if isinstance(node, nodes.DivisionExpression) and self._is_fixed(node.arg(1)):
            divisor = number(node.arg(1))
            if divisor == 0:
                raise Refusal(f"divides by {_shown(node.arg(1))}, which is 0.")
            self._tasks.append((node.args[:1], scale / divisor, partner))
        elif isinstance(node, nodes.Expr_ifExpression) and self._is_fixed(node.arg(0)):
            self._tasks.append(((node.arg(1 if number(node.arg(0)) else 2),), scale, partner))
        elif (power := self._power(node)) == 1:
            self._tasks.append((node.args[:1], scale, partner))
        elif power == 2:
            self._multiply(node.arg(0), node.arg(0), scale, partner)
        elif power == 0:
            self._emit(partner, 0, scale)
        elif self._is_fixed(node):
            self._emit(partner, 0, scale * number(node))
        else:
            is_root = isinstance(node, nodes.UnaryFunctionExpression) and node.getname() == "sqrt"
            norm = " For a norm, use SOCConstraint." if is_root or power == 0.5 else ""
            remedy = self._remedy(any(map(self.symbols.is_random, identify_variables(node))))
            if holds(node, lambda part: isinstance(part, SolveWith_odr_admm)):
                remedy, norm = IN_TERM, ""
            raise Refusal(f"is not linear in {_shown(node)}. {remedy}{norm}")

    def _remedy(self, in_xi: bool) -> str:
        """After a lift, what is still not linear is beyond other solvers too."""
        return IN_XI if in_xi else IN_VARIABLES if self.lift is None else IN_RECOURSE

    def _power(self, node: Any) -> float | None:
        fixed_power = isinstance(node, nodes.PowExpression) and self._is_fixed(node.arg(1))
        return number(node.arg(1)) if fixed_power else None

    def _is_fixed(self, node: Any) -> bool:
        if _is_data(node):
            return True
        return is_fixed(node) and not any(map(self.symbols.is_random, identify_variables(node)))

    def _visit_named(self, node: Any, scale: float, partner: int) -> None:
        def finish(scale: float, partner: int) -> None:
            self._named[id(node)] = polynomial = self._take()
            self._emit_all(polynomial, scale, partner)

        if id(node) in self._named:
            self._emit_all(self._named[id(node)], scale, partner)
        elif node.arg(0) is None:
            raise Refusal(f"uses the Expression '{node.name}', which is empty. Give it a value.")
        else:
            self._defer(finish, node.args, scale, partner)

    def _multiply(self, left: Any, right: Any, scale: float, partner: int) -> None:
        for factor, rest in ((left, right), (right, left)):
            if _is_data(factor):
                self._tasks.append(((rest,), scale * number(factor), partner))
                return
        for factor, rest in ((right, left), (left, right)):
            if not partner and factor.is_variable_type():
                code = self.symbols.codes.get(id(factor)) or self.symbols.add(factor)
                self._tasks.append(((rest,), scale if code else scale * number(factor), code))
                return

        def finish(scale: float, partner: int) -> None:
            others = self._take()
            ones = others if left is right else self._take()
            if len(ones) > len(others):
                ones, others = others, ones
            least = min((low for low, _ in others), default=0)
            for (low, high), value in ones.items():
                if low and high:  # of degree 2 already, so what it multiplies must be a number
                    for (one, other), factor in others.items():
                        self._emit_all(
                            {(low, high): value * factor},
                            scale,
                            self._single(one, other, partner, beside=low),
                        )
                else:
                    self._emit_all(others, scale * value, self._single(low, high, partner, beside=least))

        self._defer(finish, (left,) if left is right else (left, right), scale, partner)

    def _defer(
        self, finish: Callable[..., None], operands: Sequence[Any], scale: float, partner: int
    ) -> None:
        """Walk each operand on its own, then call `finish`, which takes their results, the last first."""
        self._tasks.append((finish, scale, partner))
        for operand in reversed(operands):
            self._tasks += [((operand,), 1.0, 0), (self._mark, 1.0, 0)]

    def _mark(self, scale: float, partner: int) -> None:
        self._marks.append(len(self._values))

    def _take(self) -> Polynomial:
        """Remove the newest operand from the output, and collect its like terms."""
        start = self._marks.pop()
        polynomial: Polynomial = {}
        for one, other, value in zip(
            self._first[start:], self._second[start:], self._values[start:], strict=True
        ):
            key = (one, other) if one < other else (other, one)
            polynomial[key] = polynomial.get(key, 0.0) + value
        del self._first[start:], self._second[start:], self._values[start:]
        return {key: value for key, value in polynomial.items() if value}

    def _single(self, *codes: int, beside: int = 0) -> int:
        """The one symbol among some factors, or 0. `beside` is another factor, which a refusal considers."""
        symbols = [code for code in codes if code]
        if len(symbols) > 1:
            remedy = self._remedy(sum(code < 0 for code in (*symbols, beside)) > 1)
            raise Refusal(f"has a product of degree 3 or more in {self._names(symbols)}. {remedy}")
        return sum(symbols)

    def _names(self, codes: Iterable[int]) -> str:
        return " and ".join(f"'{self.symbols.name(code)}'" for code in dict.fromkeys(codes))

    def _emit(self, one: int, other: int, value: float) -> None:
        self._first.append(one)
        self._second.append(other)
        self._values.append(value)

    def _emit_all(self, polynomial: Polynomial, scale: float, partner: int) -> None:
        if partner:
            self._first += [partner] * len(polynomial)
            self._second += [self._single(a, b, beside=partner) if a and b else a + b for a, b in polynomial]
        else:
            self._first += [low for low, _ in polynomial]
            self._second += [high for _, high in polynomial]
        self._values += [scale * value for value in polynomial.values()]


def number(node: Any) -> float:
    """The value of a number, a Param, a fixed variable or an expression of them."""
    if type(node) in native_numeric_types:
        return float(node)
    try:
        found = node if type(node) in native_types or isinstance(node, Real) else node(exception=False)
        if found is not None and not isinstance(found, str):
            return float(found)
    except (ArithmeticError, TypeError, ValueError) as error:
        raise Refusal(f"cannot evaluate {_shown(node)}: {error}.") from None
    if type(node) not in native_types:
        for kind, leaves in (("Param", identify_mutable_parameters), ("fixed variable", identify_variables)):
            for leaf in leaves(node):
                if leaf(exception=False) is None:
                    raise Refusal(f"uses the {kind} '{leaf.name}', which has no value. Give it one.")
    raise Refusal(f"cannot evaluate {_shown(node)} as a number.")


def _is_data(node: Any) -> bool:
    return not hasattr(node, "is_potentially_variable") or not node.is_potentially_variable()


def _shown(node: Any) -> str:
    text = str(node)
    return f"'{text if len(text) <= 80 else text[:77] + '...'}'"
