"""The part of a reply that speaks to the problem: not its thinking, its code or a problem of its own."""

import re
from itertools import islice

from dope_bench.scoring.math.braces import BOX

_THINK = r"(?:think|thinking|seed:think)"
_THOUGHT = re.compile(rf"[<\[]{_THINK}[>\]].*?(?:[<\[]/{_THINK}[>\]]|\Z)", re.S | re.I)
_THOUGHT_END = re.compile(rf"[<\[]/{_THINK}[>\]]", re.I)
_TURN_END = re.compile(r"<\|(?:im_end|endoftext|end_of_text|eot_id|end)\|>|</s>|<eos>|<end_of_turn>")
_CODE = re.compile(r"```(?:(\w*) *\n)?(.*?)(?:```|\Z)|\[(asy)\].*?(?:\[/asy\]|\Z)", re.S)
_NEXT_PROBLEM = re.compile(
    r"^[#*\[ ]{0,8}(?:New |Next )?(?:Problem|Question|Exercise|Q|Human|User)(?: ?\d+)?\**(?:[:\]]|\.?\**$)"
    r"|(?<=[.$])(?:Problem|Question|Human):|^Solution:",
    re.M,
)
_ENDING = re.compile(r"answer(?: is|:|>)|#### |\b(?:Therefore|Thus|Hence|So)\b|\bI (?:do|can|am) ?n['o]?t")
_MATHEMATICS = re.compile(r"=|\d(?![.):]\**\s+\**[A-Z])")  # not the number of a heading


def reply_proper(response: str) -> str:
    """What follows the thinking, up to the end of the turn or the next problem, without code."""
    text, thoughts = _THOUGHT.subn("\n", response)
    if not thoughts:  # The prompt may have opened the thought.
        text = _THOUGHT_END.split(text, maxsplit=1)[-1]
    text = _CODE.sub(_unless_code, _TURN_END.split(text, maxsplit=1)[0])
    labels = islice(_NEXT_PROBLEM.finditer(text), 4)
    return text[
        : next((label.start() for label in labels if _is_over(text[: label.start()], label[0])), None)
    ]


def _is_over(attempt: str, label: str) -> bool:
    """Whether the label starts another problem. Before any work, it only restates this one."""
    if BOX.search(attempt) or label == "Solution:":
        return bool(BOX.search(attempt))
    setting_out = re.search(r"given|known|understand", attempt, re.I)
    return bool(_ENDING.search(attempt) or (_MATHEMATICS.search(attempt) and not setting_out))


def _unless_code(block: re.Match[str]) -> str:
    """A fence may also set off a formula, a lone value or a box, or may never have been closed."""
    language, lines = block[1] or block[3], (block[2] or "").strip().splitlines()
    lone = not language and len(lines) == 1 and not re.search(r"[a-z]{2}[ (]", lines[0])
    if not (lone or language in ("latex", "tex", "math", "markdown", "text")):
        lines = [line for line in lines if BOX.search(line) and not re.search(r"[\"#]|\('|= f?'", line)]
    return "\n".join(lines) or "\n\n"
