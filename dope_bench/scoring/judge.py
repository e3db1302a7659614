"""The verdict on one reply."""

from dataclasses import dataclass

from dope_bench.scoring.braces import find_boxes


@dataclass(frozen=True)
class Verdict:
    """Whether the reply is right, whether it gave a final answer, and whether the check ran out of time."""

    correct: bool
    answered: bool
    timed_out: bool = False


def judge_math(response: str, gold: str) -> Verdict:
    """Compare the reply's last box with `gold`."""
    boxes = find_boxes(response)
    if not boxes or boxes[-1].blank or not boxes[-1].closed:
        return Verdict(correct=False, answered=False)
    return Verdict("".join(boxes[-1].content.split()) == "".join(gold.split()), answered=True)


def grade_math(response: str, gold: str) -> bool:
    """Whether the reply's final answer equals `gold`."""
    return judge_math(response, gold).correct
