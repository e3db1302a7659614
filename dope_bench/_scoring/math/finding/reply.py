"""The part of a reply that speaks to the problem: not its thinking, code, loops or problems of its own."""

import json
import re
from itertools import islice, takewhile
from os.path import commonprefix

from dope_bench._scoring.math.text.braces import BOX

_THINK = r"(?:think|thinking|seed:think)"
_THOUGHT = re.compile(rf"[<\[]{_THINK}[>\]].*?(?:[<\[]/{_THINK}[>\]]|\Z)", re.S | re.I)
_THOUGHT_END = re.compile(rf"[<\[]/{_THINK}[>\]]", re.I)
_TURN_END = re.compile(r"<\|(?:im_end|endoftext|end_of_text|eot_id|end)\|>|</s>|<eos>|<end_of_turn>")
_FENCE = r"(?<!\\n)```(?!\w*\\n)"  # not one inside a JSON string
_CODE = re.compile(rf"{_FENCE}(?:(\w*) *\n)?(.*?)(?:{_FENCE}|\Z)|\[(asy)\].*?(?:\[/asy\]|\Z)", re.S)
_NEXT_PROBLEM = re.compile(
    r"^[#*\[ ]{0,8}(?:New |Next )?(?:Problem|Question|Exercise|Q|Human|User)(?: ?\d+)?\**(?:[:\]]|\.?\**$)"
    r"|(?<=[.$])(?:Problem|Question|Human):|^Solution:",
    re.M,
)
_ENDING = re.compile(r"answer(?: is|:|>)|#### |\b(?:Therefore|Thus|Hence|So)\b|\bI (?:do|can|am) ?n['o]?t")
_MATHEMATICS = re.compile(r"=|\d(?![.):]\**\s+\**[A-Z])")  # not the number of a heading
_FIELD = re.compile(  # Models write JSON that no parser takes: cut off, or with raw quotes and LaTeX.
    r"""(?ms)(?:^|[{,])[ \t]{0,16}(["'])([\w -]{1,40})\1 ?:\s{0,16}(?:\[([^\[\]{:]{0,200})\](?=\s*+[,}])"""
    r"""|(["'])(.*?)(?:(?<!\\)\4(?=\s*+(?:,\s*+["']|,?\s*+(?:\}|\Z))| *+,?\n\s*+")|\Z)|null"""
    r"""|([-\d\\$(][^\n"]{0,200}?)(?=, ?["']|,?$|\}(?:$|[ .,\]`])))(?:,\s*+"\w*"?\Z)?((?:\s*+[}\]])*)"""
)
_OBJECT = re.compile(r"""(?i)```(?:json\w?|[\s\[]*\{\s*["'])""")
_ESCAPE = re.compile(r"\\{4}|\\\\(?![\s\d-])|\\(?:[\"/]|u[\da-fA-F]{4}|t(?![a-z])|n(?!eq?\b|ot\b|u\b|mid))")
_DOUBLED = re.compile(r"(?<!\\)\\\\(?:boxed|[dt]?frac|sqrt|begin|text|left|pi|cdot|times|infty|circ)\b")
_HALF = re.compile(r"(?<!\\)(\\{1,3})\1(?!\\)(?:(?<=\\{4})|(?=[a-zA-Z]{2}|[][(){}$%,;!]))")  # not a row's end


def reply_proper(response: str) -> str:
    """What follows the thinking, up to the end of the turn or the next problem, without code or loops."""
    text, thoughts = _THOUGHT.subn("\n", response)
    if not thoughts:  # The prompt may have opened the thought.
        text = _THOUGHT_END.split(text, maxsplit=1)[-1]
    text = _CODE.sub(_unless_code, _TURN_END.split(text, maxsplit=1)[0])
    text = _without_loop(_FIELD.sub(_as_prose, _without_loop(text)))  # Fields may loop, or the text in one.
    text = _without_echo(_HALF.sub(r"\1", text) if _DOUBLED.search(text) else text)
    starts = islice(_NEXT_PROBLEM.finditer(text), 4)
    return text[: next((at.start() for at in starts if _is_over(text[: at.start()], at[0])), None)]


def _without_loop(text: str) -> str:
    """A text that ends by repeating itself, up to the end of the first round. Steps may count on."""
    level = re.sub(r"(?m)^([#* ]{0,8})\d+(?=[.)]\** )|(?<=Step )\d+", r"\g<1>1", text.rstrip())
    if loop := re.match(r"(?s)(.{6,3000}?)\1++", backwards := level[::-1]):
        stop = len(level) - loop.end() - len(commonprefix([loop[1], backwards[loop.end() :]])) + len(loop[1])
        for gap in (r"\n\n", r"\n(?! *(?:\\[\[\]]|\$\$))(?<!\\\[\n)", r'(?<=[.!?。]) |(?<=\}) ?\{"'):
            if end := re.compile(gap).search(level, stop - 2):
                return level[: end.start()]
    return text


def _without_echo(text: str) -> str:
    """`text` less the closing lines that repeat the line before them. The last may be cut off."""
    *lines, last = ["", *re.split(r"(?<=\S)(?= *\n)", text.rstrip())]
    line, last = lines[-1].strip(), last.strip()
    rounds = len(list(takewhile(lambda other: other.strip() == line, reversed(lines))))
    sure = rounds > 1 or last == line or (re.search("[a-z]{2} [a-z]", last) and not last[-1].isdigit())
    return "".join(lines[: len(lines) - rounds + 1]) if sure and line.startswith(last) else text


def _as_prose(field: re.Match[str]) -> str:
    """A JSON field as a labelled paragraph: an answer in a tag, and a result as a stated answer."""
    key, raw = field[2].capitalize(), field[5] or field[6] or re.sub(r'[\s"]+', " ", field[3] or "").strip()
    value = _ESCAPE.sub(lambda mark: json.loads(f'"{mark[0]}"'), raw)
    if re.search(r"(?i)answers?$|^(?:ans|answer|final).?(?:result|value)?$", key) and value.strip("_. "):
        return f"\n\n<answer>{value}</answer>"
    result = re.search(r"(?i)(?:result|solution|value|output)s?$", key) and not re.search("[a-z] [a-z]", raw)
    stop = "." if field[7] and not value.endswith(".") else ""
    return f"\n\n**{'Answer' if result else key}:**\n{value}{stop}" if value else "\n"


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
    if not (lone or language in ("latex", "tex", "math", "markdown", "text") or _OBJECT.match(block[0])):
        lines = [line for line in lines if BOX.search(line) and not re.search(r"[\"#]|\('|= f?'", line)]
    return "\n".join(lines) or "\n\n"
