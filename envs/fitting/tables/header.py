"""Where a table's column names and data begin, below any title."""

import re
from collections import Counter
from collections.abc import Sequence

TIME_WORDS = re.compile(
    r"date|time|stamp|epoch|datum|zeit|fecha|heure|tijd|\b(ts|t|day|tag|jour|data|mtu|utc|week)\b",
    re.IGNORECASE,
)
_NUMBER = re.compile(
    r"\W*(?:[A-Z]{3} ?)?\d[\d\s,'’]*(?:\.[\d,]*)?(?:[eE][-+]?\d+)?\W*(?:[A-Z]{3})?"
)
_TIME = re.compile(r"\W*(?:(?!UTC|GMT)[^\W\d]+[-,./ ]+){0,3}\d+\D+\d")
"""Two numbers or more, perhaps after the names of a day and a month."""


def find_header(rows: Sequence[Sequence[str]]) -> tuple[list[str], int]:
    """The column names, and how many rows end with them: 0 if the table has no header.

    The data begin at the first two rows that look like the later ones in a column of times, or else
    of numbers. The header is the fullest row above. Its names may be numbers, as products' are.
    """
    kinds = {i: tuple(map(kind_of, row)) for i, row in enumerate(rows) if "".join(row).strip()}
    filled = list(kinds)
    later = Counter(kinds[i] for i in filled[len(filled) // 2 :])
    usual = max(later, key=later.__getitem__, default=())
    key = next((usual.index(kind) for kind in ("time", "number") if kind in usual), None)
    if key is None or len(usual) < 2:
        return [], 0
    timed = {i for i in filled if kinds[i][key : key + 1] == (usual[key],)}
    pairs = zip(filled, filled[1:] + filled[-1:], strict=True)
    first = next((i for i, after in pairs if {i, after} <= timed and "number" in kinds[i]), None)
    first = min(timed) if first is None else first

    def fitness(i: int) -> tuple[int, bool, int, int]:
        names_a_time = bool(TIME_WORDS.search("".join(rows[i][key : key + 1])))
        return sum(map(bool, kinds[i][: len(usual)])), names_a_time, kinds[i].count("text"), i

    above = [i for i in filled if i < first and i not in timed and len(rows[i]) > 1]
    end = max(above, key=fitness, default=-1) + 1
    names = [" ".join(name.split()) for name in rows[end - 1]] if end else []
    names += [""] * (len(usual) - len(names) if not end or not usual[-1] else 0)
    return [name or f"column {c + 1}" for c, name in enumerate(names)], end


def kind_of(cell: str) -> str:
    """What a cell looks like: a "number", a "time", other "text", or nothing."""
    if not (cell := cell.strip()[:80]):
        return ""
    return "number" if _NUMBER.fullmatch(cell) else "time" if _TIME.match(cell) else "text"
