"""Finding a reply's final answer: its last box, else what it states, else what its closing sentence gives."""

import re
from collections import deque

from dope_bench.scoring import prose
from dope_bench.scoring.braces import BOX, Box, find_boxes

# How far around a box or a statement, and how far back from the end, the reply is read.
_REACH = 6000
_JOINS_BOXES = re.compile(r"(?:[\s$*{}~]|\\[()\[\],; ]|\\q?quad|\\text|,|\band\b|\bor\b|[a-z](?:_\w)? ?=)*")
_STATEMENT = re.compile(
    r"answer(?:(?: to (?:the|this|your) \w+)?[*_]*,? (?:is|would be|should be|must be|will be)\b[*_]*:?|s are\b:?"
    r"|[*_]* ?[:=]|(?<=final answer)[*_]*(?= *\n))|####(?!#)|答案[是为:：]+",
    re.I,
)
_SUPPOSITION = re.compile(
    r"\b(?:if|whether|suppose|assume|assuming|unless|check that|verify that)\b[^.,:\n]*$", re.I
)
_END_MARKS = re.compile(r"(?:\s|<\|\w+\|>|</\w+>|<eos>|<end_of_turn>)+$")
_PLEASANTRY = re.compile(
    r"\W*(?:(?:please )?let me know|(?:I )?hope|feel free|if you (?:have|need|want)|would you)", re.I
)
_CONCLUSION = re.compile(
    r"\W*(?:therefore|thus|hence|so|finally|consequently|in conclusion|in total)\b", re.I
)
_WORKING = re.compile(
    r"^\W*(?:(?:so|then|and|finally),? )?(?:let|now|next|first|second|step|case|if|suppose|assume|try|consider"
    r"|check|verify|note|recall|given|add|subtract|multiply|divide|substitut|plug|solve|simplify|find|compute"
    r"|calculate|use|set|start|what|how|problem|question|wait|maybe|perhaps|but|however)(?:e|ing)?\b"
    r"|\b(?:we|I|you)(?: will|'ll| need to| want to| must find| know| are (?:given|asked|told))\b|\?\W*$",
    re.I,
)
_REPEATS = re.compile(r"(?=[^a-z]{0,20}[a-z]{2})(.{4,80}?)\1{3}|(?:0 ){4}|(?:0, ?){20}")
_LIST_ITEM = re.compile(r"\s*(?:[-*+•]|\d+[.)]|#+)\s")


def find_answer(response: str, words_expected: bool = False) -> str | None:
    """The reply's final answer as it is written, or None if it gives none.

    Outside a box, plain words count only if `words_expected`: most sentences with "is" state no answer.
    """
    boxes, text = _last_boxes(response)
    if boxes and not boxes[-1].closed:
        return _answer_despite_open_box(boxes, text)
    if filled := [box for box in boxes if not box.blank]:
        return _boxed_answer(filled, text)
    return _stated_answer(response, words_expected) or _closing_answer(response, words_expected)


def _last_boxes(response: str) -> tuple[list[Box], str]:
    """The boxes in the stretch of the reply around its last few, and that stretch."""
    marks = deque(BOX.finditer(response), maxlen=200)
    if not marks:
        return [], ""
    text = response[max(marks[0].start(), marks[-1].start() - 20 * _REACH) : marks[-1].end() + _REACH]
    return find_boxes(text), text


def _boxed_answer(boxes: list[Box], text: str) -> str:
    """The last box, listed with those that only a comma, "and" or "or" parts from it."""
    parts = [_inside(boxes[-1])]
    for box, later in zip(boxes[-2::-1], boxes[::-1], strict=False):
        gap = text[box.end : later.start]
        if len(gap) > 60 or not _JOINS_BOXES.fullmatch(gap) or not re.search(r"(?<!\\),|and|or", gap):
            break
        parts[:0] = [_inside(box), " or " if "or" in gap else ", "]
    return "".join(parts)


def _inside(box: Box) -> str:
    """A box's content, or that of the last box within it."""
    content = box.content
    inner = deque(BOX.finditer(content), maxlen=2)
    if len(inner) == 1 and (nested := find_boxes(content)[-1]).end == len(content) and not nested.blank:
        return nested.content
    return content


def _answer_despite_open_box(boxes: list[Box], text: str) -> str | None:
    """A box that lacks only its brace counts. One that was cut off does not, unless it was a repeat."""
    content = boxes[-1].content
    mistyped = re.match(r"((?:\\\$|[^$\n])+?)(?:(?<!\\)\$|\\[)\]])", content[:500])
    if mistyped and mistyped[1].count("{") == mistyped[1].count("}"):
        return mistyped[1].strip()
    earlier = [box for box in boxes[:-1] if box.closed and not box.blank]
    return _boxed_answer(earlier, text) if earlier and earlier[-1].content.startswith(content) else None


def _stated_answer(response: str, words_expected: bool) -> str | None:
    stated = []
    for mark in deque(_STATEMENT.finditer(response), maxlen=8):
        if _SUPPOSITION.search(response[max(0, mark.start() - 60) : mark.start()]):
            continue
        rest = _END_MARKS.sub("", response[mark.end() : mark.end() + 1000])
        if value := _statement_value(rest, mark[0] == "####", words_expected):
            stated.append((value, response.endswith(value) and mark.end() + 1000 > len(response)))
    values = [value for value, _ in stated]
    if len(set(values)) > 4:
        return None  # a loop that counts
    if len(values) > 2 and stated[-1][1] and values[-2] == values[-3] and values[-2].startswith(values[-1]):
        return values[-2]  # a repeat that was cut off
    return values[-1] if values else None


def _statement_value(rest: str, hashes: bool, words_expected: bool) -> str | None:
    """The value that follows a statement's lead-in. Markdown also starts a heading with ####."""
    if hashes:
        line = rest.partition("\n")[0]
        if words_expected and re.fullmatch(r" *[^\W\d]+\.?", line) and line == rest:
            return prose.plain_words(line)
        heading = (
            re.match(r"\s*\**\d+[.):]\**(?:\s+\S|\s*$)", line)
            and line != rest
            or re.search(r"\d[.):] ", line)
        )
        return None if heading else prose.leading_value(line)
    sentence = next(iter(prose.sentences(rest.lstrip("*_: \n"))), "")
    if sentence.endswith("?") or _is_cut_formula(sentence) or BOX.search(sentence):
        return None
    if words_expected and (words := _word_answer(sentence)):
        return words
    if value := prose.leading_value(sentence):
        return value
    is_sentence = re.match(r"[A-Z][a-z]*,? |that ", sentence) and not _WORKING.search(sentence)
    return prose.given_value(sentence) or prose.only_value(sentence) if is_sentence else None


def _word_answer(text: str) -> str | None:
    """Up to four plain words or a date, ending where a reason starts."""
    bold = re.findall(r"\*\*([^*:]+)\*\*", text)
    words = prose.plain_words(bold[-1] if bold else re.split(r",? (?:because|since|as|which)\b", text)[0])
    words = re.sub(r"^.*\b(?:is|are|be)(?: on)? ", "", words)
    if re.fullmatch(r"(?:in)?correct|right|wrong|reasonable|valid|as follows|below", words):
        return None
    return words if re.fullmatch(r"[\w'(),.-]+(?: [\w'(),.-]+){0,3}", words) else None


def _closing_answer(response: str, words_expected: bool) -> str | None:
    tail = _END_MARKS.sub("", response[-_REACH:].rstrip())
    sentences = prose.sentences(tail)
    thanked = False
    while sentences and _PLEASANTRY.match(sentences[-1]):
        sentences, thanked = sentences[:-1], True
    if not sentences or _is_looping(sentences):
        return None
    last = sentences[-1]
    alone = len(response) <= _REACH and len(sentences) == 1 and ":\n" not in tail
    if _is_cut_formula(last) or BOX.search(last) or _WORKING.search(prose.mask_formulas(last)):
        return None
    if prose.is_bare_value(last):
        return prose.leading_value(last) if alone or re.fullmatch(r"\*\*[^*]+[^*.]\*\*\.?", last) else None
    line = tail[: tail.rfind(last.split()[-1]) + 1].rpartition("\n")[2]
    concludes = bool(_CONCLUSION.match(last))
    if (_LIST_ITEM.match(line) and not concludes) or not (alone or thanked or _is_finished(last, concludes)):
        return None
    if (
        words_expected
        and (words := _word_answer(last))
        and (alone or re.search(r"\b(?:is|are|be) |\*\*", last))
    ):
        return words
    value = prose.given_value(last) or (prose.only_value(last) if concludes or alone else None)
    if value and not thanked and not _is_finished(last, concludes) and not last.endswith(value):
        return None  # a one-line reply that stops in mid-sentence
    return value


def _is_finished(sentence: str, concludes: bool) -> bool:
    """Whether the sentence ends in a full stop or closed bold type, or draws a conclusion in a formula."""
    if re.search(r"(?<!\.)[.!。]\s*(?:[*_\"$]*|\\[\])])$|[^*:]\*\*$", sentence):
        return True
    return concludes and sentence.endswith(("$", r"\]", r"\)"))


def _is_cut_formula(sentence: str) -> bool:
    outside = prose.mask_formulas(sentence)
    unbalanced = outside.count("{") > outside.count("}")
    return unbalanced or bool(re.search(r"\\[(\[]|\$\$|\\begin|(?<!\\)\$(?![\d.])", outside))


def _is_looping(sentences: list[str]) -> bool:
    """Whether the reply ends by repeating a sentence or a phrase, its numbers aside."""
    shapes = [re.sub(r"-?\d+", "0", sentence) for sentence in sentences[-40:]]
    return shapes.count(shapes[-1]) >= 3 or bool(_REPEATS.search(shapes[-1][-400:]))
