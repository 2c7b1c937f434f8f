"""Equations as text: a parser of this grammar, which executes nothing, and its inverse.

constraint = sum (("<=" | ">=" | "==") sum)+
sum        = product (("+" | "-") product)*
product    = signed (("*" | "/") signed)*
signed     = ("+" | "-") signed | atom ("^" signed)?
atom       = number | name | `any name` | function "(" sum ")" | "(" sum ")"
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.errors import InputError
from exactgym.oracle.problem.expressions import Constraint, Expression, as_expression
from exactgym.oracle.problem.file.node import quoted, unknown
from exactgym.oracle.problem.terms import Monomial

Lookup: TypeAlias = Callable[[str], Expression]

_FUNCTIONS: dict[str, Callable[[float], float]] = {
    "exp": math.exp,
    "log": math.log,
    "sqrt": math.sqrt,
}
_MAX_NESTING = 50
_PLAIN_NAME = r"[^\W\d²][^\W²]*"
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{_PLAIN_NAME})|`(?P<quoted>(?:[^`]|``)+)`|(?P<symbol>[<>=]=|\*\*|\S)"
)
_SPELLINGS = {"**": "^", "=": "==", "≤": "<=", "≥": ">=", "−": "-", "×": "*", "·": "*"}
_COMPARISONS = {"<=": Expression.__le__, ">=": Expression.__ge__, "==": Expression.__eq__}


def parse_expression(text: str, lookup: Lookup) -> Expression:
    """The polynomial that `text` spells, with `lookup` giving each name its meaning."""
    parser = _Parser(text, lookup)
    expression = parser.sum()
    parser.expect("end", "an operator such as + or *")
    return _finite(expression)


def parse_constraints(text: str, lookup: Lookup) -> list[Constraint]:
    """One constraint for each comparison in a chain such as `0 <= u <= x`."""
    parser = _Parser(text, lookup)
    left, constraints = parser.sum(), []
    while comparison := parser.take(*_COMPARISONS):
        right = parser.sum()
        constraints.append(_COMPARISONS[comparison](left, right))
        _finite(constraints[-1].expression)
        left = right
    parser.expect("end" if constraints else "<=", "an operator, or one of <=, >= and ==")
    return constraints


def format_quadratic(matrix: Floats, names: Sequence[str]) -> str:
    """z'Mz as text, where z holds the named variables and then 1."""
    factors = [*map(_format_name, names), ""]
    terms = []
    for i, j in zip(*np.nonzero(np.triu(matrix)), strict=True):
        if i == j:
            terms.append((matrix[i, i], factors[i] and f"{factors[i]}^2"))
        else:
            terms.append((2 * matrix[i, j], "*".join(filter(None, [factors[i], factors[j]]))))
    return _format_sum(terms)


def format_linear(row: Floats, names: Sequence[str]) -> str:
    """r·z as text."""
    factors = [*map(_format_name, names), ""]
    return _format_sum([(row[i], factors[i]) for i in np.flatnonzero(row)])


def format_constraint(row: Floats, names: Sequence[str], comparison: str) -> str:
    """r·z <= 0 or r·z == 0 as text, with each term on the side where it is positive."""
    left, right = (format_linear(np.maximum(side, 0), names) for side in (row, -row))
    return f"{left} {comparison} {right}"


class _Token(NamedTuple):
    kind: str
    """The symbol itself, or one of "number", "name" and "end"."""
    text: str
    offset: int


class _Parser:
    """Recursive descent, a method for each rule of the grammar."""

    def __init__(self, text: str, lookup: Lookup) -> None:
        self.text, self.lookup = text, lookup
        self.tokens = map(_token, _TOKEN.finditer(text))
        self.end = _Token("end", "", len(text))
        self.next = next(self.tokens, self.end)
        self.depth = 0

    def take(self, *kinds: str) -> str | None:
        """Pass over the next token and return its text, if it is of one of these kinds."""
        if self.next.kind not in kinds:
            return None
        taken, self.next = self.next, next(self.tokens, self.end)
        return taken.text

    def expect(self, kind: str, wanted: str) -> None:
        token = self.next
        if self.take(kind) is None:
            where = f"{quoted(token.text)} at character {token.offset + 1}"
            found = "the end" if token.kind == "end" else where
            raise InputError(f"expected {wanted}, found {found} of {quoted(self.text)}")

    def sum(self) -> Expression:
        # Adding expressions one by one would take time quadratic in their number.
        terms: dict[Monomial, float] = dict(self.product().terms)
        while sign := self.take("+", "-"):
            for monomial, value in self.product().terms.items():
                terms[monomial] = terms.get(monomial, 0.0) + (value if sign == "+" else -value)
        return Expression({monomial: value for monomial, value in terms.items() if value != 0})

    def product(self) -> Expression:
        result = self.signed()
        while operator := self.take("*", "/"):
            factor = _finite(self.signed())
            result = result * factor if operator == "*" else result / factor
        return result

    def signed(self) -> Expression:
        self.depth += 1
        if self.depth > _MAX_NESTING:
            raise InputError(f"the equation is nested more than {_MAX_NESTING} deep")
        if sign := self.take("+", "-"):
            result = self.signed() if sign == "+" else -self.signed()
        else:
            result = self.atom()
            if self.take("²"):
                result = result * result
            elif self.take("^"):
                result = _power(result, _constant(self.signed(), "an exponent"))
        self.depth -= 1
        return result

    def atom(self) -> Expression:
        if number := self.take("number"):
            return as_expression(float(number))
        name = self.take("name")
        if name is not None and self.next.kind != "(":
            return self.lookup(name)
        if name is not None and name not in _FUNCTIONS:
            raise InputError(f"{unknown('function', name, _FUNCTIONS)} (a product needs its *)")
        self.expect("(", "a number, a name or (")
        inner = self.sum()
        self.expect(")", "an operator or )")
        if name is None:
            return inner
        return _apply(name, _FUNCTIONS[name], _constant(inner, f"the argument of {name}"))


def _token(match: re.Match[str]) -> _Token:
    kind, text = str(match.lastgroup), match[0]
    if kind == "quoted":
        kind, text = "name", match["quoted"].replace("``", "`")
    elif kind == "symbol":
        kind = text = _SPELLINGS.get(text, text)
    return _Token(kind, text, match.start())


def _finite(expression: Expression) -> Expression:
    if not all(map(math.isfinite, expression.terms.values())):
        raise InputError("a number here is too large for a float")
    return expression


def _constant(expression: Expression, what: str) -> float:
    if set(_finite(expression).terms) - {()}:
        raise InputError(f"{what} must be a number, not {expression}")
    return expression.terms.get((), 0.0)


def _power(base: Expression, exponent: float) -> Expression:
    if set(base.terms) - {()}:
        if exponent not in (1, 2):
            raise InputError(f"a variable can have the exponent 1 or 2, not {exponent:g}")
        return base ** int(exponent)
    return _apply("pow", math.pow, _constant(base, "a base"), exponent)


def _apply(name: str, function: Callable[..., float], *arguments: float) -> Expression:
    try:
        return as_expression(function(*arguments))
    except (ValueError, OverflowError):
        listed = ", ".join(f"{argument:g}" for argument in arguments)
        raise InputError(f"{name}({listed}) is not a finite real number") from None


def _format_name(name: str) -> str:
    return name if re.fullmatch(_PLAIN_NAME, name) else "`" + name.replace("`", "``") + "`"


def _format_sum(terms: Sequence[tuple[float, str]]) -> str:
    parts: list[str] = []
    for coefficient, factors in terms:
        # `repr` gives the shortest digits that read back as the same float.
        size = repr(abs(float(coefficient))).removesuffix(".0")
        term = factors if factors and size == "1" else "*".join(filter(None, [size, factors]))
        sign = "-" if coefficient < 0 else "+"
        parts.append(f"{sign} {term}" if parts else sign.strip("+") + term)
    return " ".join(parts) or "0"
