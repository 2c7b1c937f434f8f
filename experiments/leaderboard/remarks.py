"""The part of a score's note that a reader of its gap must see."""

import re

from exactgym.scoring.result import NOT_SEARCHED, RARE_LOSSES, SEARCHED

_OF_METHOD = (
    "Sampled, as ",
    SEARCHED,
    "A probe of the tails found that plain episodes will do",
    "The solution is not exact, so the interval is widened",
    "The optimal cost is only bounded",
    "The regret is measured from its lower bound",
    "The optimal cost is an estimate",
    " were applied, frozen",
    "The regret is in physical cost",
)
"""Sentences with these words say only how a score was found. Results files hold them as text.

Any other sentence is passed on, so none can be lost.
"""


def remarks_in(note: str) -> list[str]:
    """The sentences of a note that are cautions."""
    sentences = re.split(r"(?<=\.) (?=[A-Z])", note)
    return [each for each in sentences if each and not any(it in each for it in _OF_METHOD)]


def weakens_interval(remark: str) -> bool:
    """Whether a remark is about losses that the episodes may have missed."""
    return remark in (RARE_LOSSES, NOT_SEARCHED) or "a rarer loss would have been missed" in remark
