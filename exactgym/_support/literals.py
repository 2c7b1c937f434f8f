"""Values as people type them."""

import ast
import json
from typing import Any


def parse_value(text: str) -> Any:
    """A JSON value or a Python literal; any other text is a string. 1e6 is an integer."""
    for parse in (json.loads, ast.literal_eval):
        try:
            value = parse(text)
        except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            continue
        whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
        return int(value) if whole else value
    return text
