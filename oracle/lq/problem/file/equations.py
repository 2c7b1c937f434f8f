"""Equations as text: a parser of this grammar, which executes nothing.

constraint = sum (("<=" | ">=" | "==") sum)+
sum        = product (("+" | "-") product)*
product    = signed (("*" | "/" | "@" | "%") signed)*
signed     = ("+" | "-") signed | atom ("[" index ("," index)* "]")* ("^" signed)?
index      = sum | sum? ":" sum?
atom       = number | name | `any name` | function "(" sums ")" | "(" sum ")" | "[" sums "]"
sums       = sum ("," sum)*
"""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

from exactgym.errors import InputError
from exactgym.oracle.lq.problem.expressions import Constraint, as_expression
from exactgym.oracle.lq.problem.file import operations
from exactgym.oracle.lq.problem.file.node import quoted, unknown
from exactgym.oracle.lq.problem.file.operations import (
    FUNCTIONS,
    OF_ONE,
    OPERATORS,
    finite,
    shape_of,
)
from exactgym.oracle.lq.problem.vectors import entrywise, flattened

Lookup: TypeAlias = Callable[[str], Any]
"""From a name to an expression, or to an array of them."""

PLAIN_NAME = r"[^\W\d²][^\W²]*"
_MAX_NESTING = 50
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{PLAIN_NAME})|`(?P<quoted>(?:[^`]|``)+)`|(?P<symbol>[<>=]=|\*\*|\S)"
)
_SPELLINGS = {"**": "^", "=": "==", "≤": "<=", "≥": ">=", "−": "-", "×": "*", "·": "*"}
_SHORT_NAMES = {"max": "maximum", "min": "minimum"}


class _Token(NamedTuple):
    kind: str
    """The symbol itself, or one of "number", "name" and "end"."""
    text: str
    offset: int


class Parser:
    """Recursive descent over one text, with a method for each rule of the grammar.

    Attributes:
        work: How many entries of arrays it has worked out.
    """

    def __init__(self, text: str, lookup: Lookup) -> None:
        self.text, self.lookup = text, lookup
        self.tokens = map(_token, _TOKEN.finditer(text))
        self.end = _Token("end", "", len(text))
        self.next = next(self.tokens, self.end)
        self.depth = self.work = 0

    def value(self) -> Any:
        """The expression, or the array of them, that the whole text spells."""
        value = self._sum()
        self._expect("end", "an operator such as + or *")
        return finite(value)

    def constraints(self) -> list[Constraint]:
        """One constraint for each comparison in a chain such as `0 <= u <= x`, and each entry."""
        left, constraints, wanted = self._sum(), list[Constraint](), "<="
        while comparison := self._take("<=", ">=", "=="):
            right, wanted = self._sum(), "end"
            constraints += flattened(self._operate(comparison, left, right))
            left = right
        self._expect(wanted, "an operator, or one of <=, >= and ==")
        finite([constraint.expression for constraint in constraints])
        return constraints

    def _take(self, *kinds: str) -> str | None:
        """Pass over the next token and return its text, if it is of one of these kinds."""
        if self.next.kind not in kinds:
            return None
        taken, self.next = self.next, next(self.tokens, self.end)
        return taken.text

    def _expect(self, kind: str, wanted: str) -> None:
        token = self.next
        if self._take(kind) is None:
            where = f"{quoted(token.text)} at character {token.offset + 1}"
            found = "the end" if token.kind == "end" else where
            raise InputError(f"expected {wanted}, found {found} of {quoted(self.text)}")

    def _charge(self, operands: Sequence[Any], *, is_matrix_product: bool = False) -> None:
        if any(map(shape_of, operands)):
            each = operations.work_of(operands, is_matrix_product=is_matrix_product)
            self.work += each * max(len(operands) - 1, 1)
            operations.check_work(self.work)

    def _operate(self, symbol: str, left: Any, right: Any) -> Any:
        self._charge([left, right], is_matrix_product=symbol == "@")
        return OPERATORS[symbol](left, right)

    def _negated(self, value: Any) -> Any:
        self._charge([value])
        return -value

    def _sum(self) -> Any:
        parts = [self._product()]
        while sign := self._take("+", "-"):
            parts.append(self._product() if sign == "+" else self._negated(self._product()))
        self._charge(parts)
        return entrywise(operations.total, parts) if len(parts) > 1 else parts[0]

    def _product(self) -> Any:
        result = self._signed()
        while symbol := self._take("*", "/", "@", "%"):
            result = self._operate(symbol, result, finite(self._signed()))
        return result

    def _signed(self) -> Any:
        self.depth += 1
        if self.depth > _MAX_NESTING:
            raise InputError(f"the equation is nested more than {_MAX_NESTING} deep")
        if sign := self._take("+", "-"):
            result = self._signed() if sign == "+" else self._negated(self._signed())
        else:
            result = self._atom()
            while self._take("["):
                result = operations.indexed(result, tuple(self._listed(self._index, "]")))
            if self._take("²"):
                result = self._operate("*", result, result)
            elif self._take("^"):
                result = self._operate("^", result, finite(self._signed()))
        self.depth -= 1
        return result

    def _index(self) -> int | slice:
        first = None if self.next.kind == ":" else self._whole_number()
        if self._take(":") is None and first is not None:
            return first
        return slice(first, None if self.next.kind in (",", "]") else self._whole_number())

    def _whole_number(self) -> int:
        if (number := operations.constant(self._sum(), "an index")) % 1:
            raise InputError(f"an index must be a whole number, not {number:.17g}")
        return int(number)

    def _atom(self) -> Any:
        if number := self._take("number"):
            return as_expression(float(number))
        if self._take("["):
            entries = self._listed(self._sum, "]")
            self._charge(entries)
            return operations.stacked(entries)
        if (name := self._take("name")) is not None:
            return self._call(name) if self._take("(") else self.lookup(name)
        self._expect("(", "a number, a name or (")
        inner = self._sum()
        self._expect(")", "an operator or )")
        return inner

    def _call(self, name: str) -> Any:
        name = _SHORT_NAMES.get(name, name)
        if name not in FUNCTIONS:
            raise InputError(f"{unknown('function', name, FUNCTIONS)} (a product needs its *)")
        arguments = self._listed(self._sum, ")")
        if name in OF_ONE and len(arguments) > 1:
            raise InputError(f"{name} takes one argument, not {len(arguments)}")
        self._charge(arguments)
        return FUNCTIONS[name](*finite(arguments))

    def _listed(self, rule: Callable[[], Any], closing: str) -> list[Any]:
        entries = [rule()]
        while self._take(","):
            entries.append(rule())
        self._expect(closing, f"an operator or {closing}")
        return entries


def _token(match: re.Match[str]) -> _Token:
    kind, text = str(match.lastgroup), match[0]
    if kind == "quoted":
        kind, text = "name", match["quoted"].replace("``", "`")
    elif kind == "symbol":
        kind = text = _SPELLINGS.get(text, text)
    return _Token(kind, text, match.start())
