"""The gold answer of a worked solution, or the reason why it has none."""

import re
from dataclasses import dataclass

from dope_bench._scoring.math.text.braces import find_boxes

_DIAGRAM = re.compile(r"\[asy\].*?\[/asy\]", re.S)
_TYPOGRAPHY = re.compile(r"\\[ ,;:!]|\\left|\\right|(?<=\\)[dt](?=frac)|[\s{}]")


@dataclass(frozen=True)
class Gold:
    """Either an `answer`, or the `reason` why the problem is left out of sampling."""

    answer: str | None
    reason: str | None = None


def read_gold(solution: str) -> Gold:
    """The one answer that `solution` boxes.

    Different boxes may be parts of one answer, alternatives or steps on the way. Only the problem's
    wording tells which, so no box is picked from them.
    """
    boxes = find_boxes(_DIAGRAM.sub(" ", solution))
    if not boxes:
        return Gold(None, "the solution has no box")
    if not all(box.closed for box in boxes):
        return Gold(None, "a box is never closed")
    answers = [box.content for box in boxes if not box.blank]
    if not answers:
        return Gold(None, "the box is empty")
    if len({_TYPOGRAPHY.sub("", answer) for answer in answers}) > 1:
        return Gold(None, "the solution has several different boxes")
    return Gold(answers[-1])


def gold_answer(solution: str) -> str | None:
    """The answer that `solution` boxes, or None if it is unusable (`read_gold` says why)."""
    return read_gold(solution).answer
