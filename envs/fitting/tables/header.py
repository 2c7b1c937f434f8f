"""Where a table's column names and data begin, below any title."""

import re
from collections import Counter
from collections.abc import Sequence

TIME_WORDS = re.compile(
    r"date|time|stamp|epoch|datum|zeit|fecha|heure|tijd|\b(ts|t|day|tag|jour|data|mtu|utc|week)\b",
    re.IGNORECASE,
)
LOOKED_AT = 300
"""The rows among which the header is sought."""

_TIME = re.compile(
    r"\d{1,4}([-/. ]) ?\d{1,2}\1 ?\d{2,4}|\d:\d\d|\d{4}[-/]W?\d\d$|\d{8}T\d|\d ?[年년]"
    r"|^\W*(?:[^\W\d]+\W+)?\d{1,2}\w{0,3}\W+(?:de )?[^\W\d]{3,}\W+(?:de )?\d\d"
    r"|^(?:[^\W\d]+\W+)?[^\W\d]{3,}\W+\d{1,2}\w{0,2},? \d{4}|^\d\d[A-Za-z]{3}\d\d"
)
_NUMBER = re.compile(
    r"[^\w]*(?:[A-Z]{3} ?)?[-+−]?[.,]?\d[\d\s.,'’]*(?:[eE][-+]?\d+)?\W*(?:[A-Z]{3})?"
)
_LONGEST = 80


def find_header(rows: Sequence[Sequence[str | None]]) -> tuple[list[str], int, bool]:
    """The column names, the index of the first row of data, and whether there was a header.

    The data begin at the first two rows that look like the later ones in a column of times, or else
    of numbers. Names may be numbers too, as those of products are.
    """
    cells = [[(cell or "").strip() for cell in row] for row in rows[:LOOKED_AT]]
    filled = [i for i, row in enumerate(cells) if any(row)]
    kinds = {i: dict(enumerate(map(_kind, cells[i]))) for i in filled}
    later = filled[len(filled) // 2 :]
    width = Counter(len(cells[i]) for i in later).most_common(1)[0][0] if later else 0
    usual = [Counter(kinds[i].get(c) for i in later).most_common(1)[0][0] for c in range(width)]
    key = next((usual.index(kind) for kind in ("time", "number") if kind in usual), None)
    if key is None:
        return [], 0, False

    def is_data(i: int) -> bool:
        others = [kinds[i].get(c) for c in range(width) if c != key and usual[c] == "number"]
        return kinds[i].get(key) == usual[key] and (not others or "number" in others)

    def is_timed(i: int) -> bool:
        return kinds[i].get(key) == usual[key]

    pairs = zip(filled, filled[1:] + filled[-1:], strict=True)
    first = next((i for i, after in pairs if is_data(i) and is_timed(after)), later[0])
    above = [i for i in filled if i < first and not is_timed(i)]
    named = {i: sum(map(bool, cells[i][:width])) for i in above}
    needed = sum(kind in ("time", "number") for kind in usual)
    # An index, as pandas writes it, has no name.
    candidates = [i for i in above if len(cells[i]) > 1 and 2 * named[i] >= needed]
    if not candidates:
        return [f"column {c + 1}" for c in range(width)], next(filter(is_timed, filled)), False

    def fitness(i: int) -> tuple[int, bool, int, int]:
        is_time = key < len(cells[i]) and bool(TIME_WORDS.search(cells[i][key]))
        return named[i], is_time, sum(kind == "text" for kind in kinds[i].values()), i

    at = max(candidates, key=fitness)
    names = cells[at] + [""] * (
        0 if len(cells[at]) >= width or all(usual) else width - len(cells[at])
    )
    return (
        [" ".join(name.split()) or f"column {c + 1}" for c, name in enumerate(names)],
        at + 1,
        True,
    )


def _kind(cell: str) -> str | None:
    if not cell or len(cell) > _LONGEST:
        return "text" if cell else None
    return "time" if _TIME.search(cell) else "number" if _NUMBER.fullmatch(cell) else "text"
