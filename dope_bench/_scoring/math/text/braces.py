"""Reading LaTeX groups and boxes, in time linear in the text."""

import re
from dataclasses import dataclass

BOX = re.compile(r"(?:\\(?:boxed|fbox|framebox)(?![a-zA-Z])|(?<![a-zA-Z\\])boxed(?=\{)|\x08oxed)\s*")
_BRACE = re.compile(r"\\.|[{}()]", re.S)
_UNBRACED = re.compile(r"(?:\\[^\])\n]|[^$\\\n.]|\.(?=\d))*")
_BLANK = re.compile(
    r"\\[hv]?phantom\s*\{[^{}]*\}|\\(?:text|q?quad|underline|[lc]?dots)\b|\\[ ,;:!]|[\s{}~_?.$]"
)
_JOINS_BOXES = re.compile(r"(?:[-\s$*{}~,]|\\[()\[\],; ]|\\q?quad|\\text|\band\b|\bor\b|[a-z](?:_\w)? ?=)*")
_MINUS = re.compile(r"(?:[=,] *|\\[(\[] *|(?<!\S)\$+)- ?\Z")  # a sign, not a subtraction or a list's dash
_PLACEHOLDER = re.compile(
    r"(?!.*(?:\d|\bno\b)).*(?:\binsert|(?<![a-z])(?:answer|result|value|here)\W*$)", re.I
)


@dataclass(frozen=True)
class Box:
    """A box's content and its span in the text. `closed` is false when the text ends inside it."""

    content: str
    start: int
    end: int
    closed: bool = True

    @property
    def blank(self) -> bool:
        """Whether the box is a gap to fill in, not an answer."""
        return not _BLANK.sub("", self.content)

    @property
    def placeholder(self) -> bool:
        """Whether the box is blank, or only says what is to go in it."""
        return self.blank or bool(_PLACEHOLDER.match(self.content[:200]))


def group_end(text: str, start: int) -> int | None:
    """The index after the brace or parenthesis that closes the one at `start`, or None if none does."""
    depth, pair = 0, "()" if text.startswith("(", start) else "{}"
    for mark in _BRACE.finditer(text, start):
        depth += (mark[0] == pair[0]) - (mark[0] == pair[1])
        if depth == 0:
            return mark.end()
    return None


def find_boxes(text: str) -> list[Box]:
    """The outermost boxes of `text` in order. A box that is never closed ends where the next one starts."""
    closers = _closers(text)
    marks = list(BOX.finditer(text))
    boxes: list[Box] = []
    for index, mark in enumerate(marks):
        if boxes and mark.start() < boxes[-1].end:
            continue
        limit = marks[index + 1].start() if index + 1 < len(marks) else len(text)
        boxes.append(_read_box(text, mark, closers.get(mark.end()), limit))
    return boxes


def final_box(boxes: list[Box], text: str) -> str:
    """The last box, listed with those that only a comma, "and" or "or" parts from it."""
    parts = [_value(boxes[-1], text)]
    for box, later in zip(boxes[-2::-1], boxes[::-1], strict=False):
        gap = text[box.end : later.start]
        if len(gap) > 60 or not _JOINS_BOXES.fullmatch(gap) or not re.search(r"(?<!\\),|and|or", gap):
            break
        parts[:0] = [_value(box, text), " or " if "or" in gap else ", "]
    return "".join(parts)


def _value(box: Box, text: str) -> str:
    """A box's content, or that of the one box that ends it, with a sign that was left outside."""
    nested = find_boxes(box.content)[-1] if len(BOX.findall(box.content)) == 1 else None
    inside = nested.content if nested and nested.end == len(box.content) and not nested.blank else box.content
    negated = f"-({inside})" if re.search("[-+]", inside) else f"-{inside}"
    return negated if _MINUS.search(text[: box.start][-12:]) else inside


def _read_box(text: str, mark: re.Match[str], closer: int | None, limit: int) -> Box:
    start, inside = mark.span()
    if closer is not None:
        return Box(text[inside + 1 : closer].strip(), start, closer + 1)
    if text.startswith("{", inside):
        return Box(text[inside + 1 : limit].strip(), start, limit, closed=False)
    bare = _UNBRACED.match(text, inside, limit)
    assert bare is not None
    return Box(bare[0].strip(), start, bare.end(), closed=bool(bare[0]) or bare.end() < len(text))


def _closers(text: str) -> dict[int, int]:
    """The index of each opening brace that is closed, mapped to that of its closing brace."""
    pairs, pending = {}, []
    for mark in _BRACE.finditer(text):
        if mark[0] == "{":
            pending.append(mark.start())
        elif mark[0] == "}" and pending:
            pairs[pending.pop()] = mark.start()
    return pairs
