"""Users' names in a chart, whose font may lack some of their characters."""

import zlib
from collections.abc import Sequence
from functools import cache
from itertools import accumulate

from matplotlib import font_manager, rcParams

from exactgym.experiments.tables import printable

_LONGEST_LABEL = 28


def code_point(character: str) -> str:
    """What stands for a character that a font lacks."""
    return f"[U+{ord(character):04X}]"


def legible(text: str) -> str:
    """`text` on one line, with a code point for each character that the current fonts lack."""
    return "".join(_pieces(text))


def label(name: str) -> str:
    """A user's name for something, legible and short enough for a chart."""
    pieces, half = _pieces(name), _LONGEST_LABEL // 2
    if len(text := "".join(pieces)) <= _LONGEST_LABEL:
        return text
    head, tail = _first(pieces, half - 1), _first(pieces[::-1], half)[::-1]
    # So few code points fit that names would often look alike.
    tag = f" #{zlib.crc32(text.encode()) % 16**4:04x}" if len(text) > len(pieces) else ""
    return "".join([*head, "…", *tail, tag])


def _pieces(text: str) -> list[str]:
    text = printable(text)
    if text.isascii() or rcParams["savefig.format"] == "svg":  # Its viewer has other fonts.
        return list(text)
    known = _characters("normal") & _characters("bold")
    return [each if ord(each) in known else code_point(each) for each in text]


def _first(pieces: Sequence[str], room: int) -> Sequence[str]:
    return pieces[: sum(length <= room for length in accumulate(map(len, pieces)))]


def _characters(weight: str) -> set[int]:
    faces = (
        font_manager.FontProperties(family=[name], weight=weight)
        for name in rcParams["font.family"]
    )
    return {code for face in faces for code in _in_file(font_manager.findfont(face))}


@cache
def _in_file(path: str) -> frozenset[int]:
    return frozenset(font_manager.get_font(path).get_charmap())
