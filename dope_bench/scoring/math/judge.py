"""The verdict on one reply. Cheap, certain cases are settled here; the rest go to a worker process."""

import logging
import re
import reprlib
from dataclasses import dataclass

from dope_bench.errors import DopeError
from dope_bench.scoring.math.extract import find_answer
from dope_bench.scoring.math.notation import FUNCTIONS, find_boxes, squeeze, tidy
from dope_bench.scoring.math.pool import POOL, Outcome
from dope_bench.scoring.math.prose import given_value, leading_value
from dope_bench.scoring.math.quantities import is_word, plain_number, split_unit
from dope_bench.scoring.math.reading import has_variable, split_outside_brackets

MAX_ANSWER_CHARACTERS = 2000
_OPENING_CHARACTERS = 200  # where a reply repeats its task
_SPELLED = re.compile(r"\\(?:text[a-z]*|mbox)\{ *[a-zA-Z]{2,} *\}")  # letters that cannot be variables
_UNDECIDED = {
    Outcome.STOPPED: "timed out or ran out of memory",
    Outcome.TOO_LARGE: "would have timed out: the answer is too large or too deeply nested",
    Outcome.FAILED: "failed inside sympy",
}
_DIAGRAM = re.compile(r"\[asy\].*?\[/asy\]", re.S)
_TYPOGRAPHY = re.compile(r"\\[ ,;:!]|\\left|\\right|(?<=\\)[dt](?=frac)|[\s{}]")
_UNEVALUATED = re.compile(rf"\\(?:binom|lfloor|lceil|{FUNCTIONS})(?![a-z])")
_TASK = re.compile(
    r"\b(?:simplify|compute|evaluate|calculate|expand|factor|rationalize|express|what is|find)"
    r"(?: (?:the|value|of|expression|following|denominator|product|completely|fully|and|simplify))*:?\s+",
    re.I,
)

log = logging.getLogger(__name__)
_given_up: list[Outcome] = []  # appending needs no lock, which a fork could copy while it is held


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


def _is_unevaluated(answer: str, gold: str) -> bool:
    """Whether a plain number is due but the answer ends in a function call, or in a step of arithmetic."""
    sides, _ = split_outside_brackets(answer, "[=≈]")
    if not _is_plain(gold) or _is_plain(sides[-1]):
        return False
    working = len(sides) > 1 and bool(sides[0]) and not has_variable(sides[0]) and not _is_plain(sides[0])
    return working or bool(_UNEVALUATED.search(sides[-1]))


def _restates(answer: str, question: str) -> bool:
    """Whether `answer` is the very expression that `question` asks to simplify, compute or the like."""
    exact = split_outside_brackets(split_outside_brackets(answer, "≈")[0][0], "=")[0][-1]
    if split_unit(exact)[0].isdigit():
        return False
    asked = (
        leading_value(question[task.end() :][:300].partition("\n")[0].rstrip("?"))
        for task in _TASK.finditer(question)
    )
    return any(squeeze(tidy(text.rstrip("?:"))) == squeeze(exact) for text in asked if text)


def _is_plain(text: str) -> bool:
    return plain_number(split_unit(text)[0]) is not None


@dataclass(frozen=True)
class Verdict:
    """Whether the reply is right, whether it gave a final answer, and whether the check was given up."""

    correct: bool
    answered: bool
    timed_out: bool = False


def judge_math(response: str, gold: str, problem: str | None = None) -> Verdict:
    """Find the reply's final answer and compare it with `gold`, the content of the solution's box.

    An answer that only repeats the expression to be simplified is wrong. That expression is looked for
    in `problem`, or without it in the reply's opening.
    """
    expected = _tidy_gold(gold)
    if not isinstance(response, str):
        raise DopeError(f"A reply must be a string, not {type(response).__name__}.")
    found = find_answer(response, words_expected=_is_words(expected))
    if found is None:
        return Verdict(correct=False, answered=False)
    if len(found) > MAX_ANSWER_CHARACTERS:
        return _give_up(Outcome.TOO_LARGE, found, gold)
    answer = _without_sentence(tidy(found))
    if squeeze(answer) == squeeze(expected):
        return Verdict(correct=True, answered=True)
    if not answer or re.search(r"(?:^|=) ?(?:\.\.\.|\?)?$", answer):
        return Verdict(correct=False, answered=False)  # a gap left to fill, as in "x = ..."
    if _SPELLED.fullmatch(gold) and re.fullmatch("[a-zA-Z]+", answer):
        return Verdict(answer.lower() == expected.lower(), answered=True)
    if _is_unevaluated(answer, expected) or _restates(answer, problem or response[:_OPENING_CHARACTERS]):
        return Verdict(correct=False, answered=True)
    number, expected_number = plain_number(answer), plain_number(expected)
    if number is not None and expected_number is not None:
        return Verdict(number == expected_number, answered=True)
    outcome = POOL.compare(answer, expected)
    if outcome in _UNDECIDED:
        return _give_up(outcome, found, gold)
    return Verdict(outcome is Outcome.EQUAL, answered=True)


def grade_math(response: str, gold: str) -> bool:
    """Whether the reply's final answer equals `gold`. A check that is given up is logged, and is False."""
    return judge_math(response, gold).correct


def timeout_count() -> int:
    """How many checks this process has given up."""
    return len(_given_up)


def _tidy_gold(gold: str) -> str:
    if not isinstance(gold, str) or len(gold) > MAX_ANSWER_CHARACTERS or not (expected := tidy(gold)):
        raise DopeError(
            f"{reprlib.repr(gold)} is no gold answer. Pass a string of 1 to {MAX_ANSWER_CHARACTERS} "
            "characters, such as gold_answer(solution) returns."
        )
    return expected


def _is_words(gold: str) -> bool:
    return bool(re.match(r"\(?[A-Z]+\)?(?:,|$)", gold)) or is_word(re.split("[^a-zA-Z]", gold)[0])


def _without_sentence(answer: str) -> str:
    """The value in a boxed sentence, such as "The polygon has 8 sides"."""
    if re.match(r"[A-Z][a-z]+ [a-z]{2}", answer) and "=" not in answer:
        return given_value(answer) or answer
    return answer


def _give_up(outcome: Outcome, answer: str, gold: str) -> Verdict:
    _given_up.append(outcome)
    log.warning("Comparing %.200r with %.200r %s. It scores 0.", answer, gold, _UNDECIDED[outcome])
    return Verdict(correct=False, answered=True, timed_out=True)
