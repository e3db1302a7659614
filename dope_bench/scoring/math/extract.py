"""Finding a reply's final answer: its last box, else what it states, else what its closing sentence gives."""

import re
from collections import deque

from dope_bench.scoring.math import prose
from dope_bench.scoring.math.braces import BOX, Box, find_boxes

# How far around a box or a statement, and how far back from the end, the reply is read.
_REACH = 3000
_JOINS_BOXES = re.compile(r"(?:[\s$*{}~]|\\[()\[\],; ]|\\q?quad|\\text|,|\band\b|\bor\b|[a-z](?:_\w)? ?=)*")
_STATEMENT = re.compile(
    r"answer(?:(?: to (?:the|this|your) \w+)?[*_]*,? (?:is|would be|should be|must be|will be)\b[*_]*:?"
    r"|s are\b:?|[*_]* ?[:=]|(?<=final answer)[*_]*(?= *\n))|####(?!#)|答案[是为:：]+",
    re.I,
)
_SUPPOSITION = re.compile(r"\b(?:if|whether|suppose|assume|assuming|unless|check|verify)\b[^.,:\n]*$", re.I)
_END_MARKS = re.compile(r"(?:(?:<\|\w+\|>|</\w+>|<eos>|<end_of_turn>)\s*){1,4}$")
_PLEASANTRY = re.compile(
    r"\W*(?:(?:please )?let me know|(?:I )?hope|feel free|if you (?:have|need|want)|would you)", re.I
)
_CONCLUSION = re.compile(
    r"\W*(?:therefore|thus|hence|so|finally|consequently|in conclusion|in total)\b", re.I
)
_WORKING = re.compile(
    r"^\W*(?:(?:so|then|and|finally),? )?(?:let|now|next|first|second|step|case|if|suppose|assume|try"
    r"|consider|check|verify|note|recall|add|subtract|multiply|divide|substitute|plug|solve|simplify|find|compute"
    r"|calculate|to|use|set|start|what|how|problem|question|wait|maybe|perhaps|but|however)\b"
    r"|^\W*[a-z]+ing\b(?!.*\b(?:gives|gets?|yields|have|leaves|is|are|obtain|find)\b)"
    r"|\b(?:we|I|you)(?: will|'ll| need to| want to| must find| know| are (?:given|asked|told))\b|\?\W*$",
    re.I,
)
_LAST_HEADING = re.compile(r"(?:conclusion|result|summary|[*.] ?format)[*:]+\s*\n[\s*-]*$", re.I)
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
    text = response[max(marks[0].start(), marks[-1].start() - 40 * _REACH) : marks[-1].end() + _REACH]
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
        rest = _without_end_marks(response[mark.end() : mark.end() + 1000])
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
    sentence = next(iter(prose.sentences(re.sub(r"^[*_: ]*(?:\n\s*[-*] )?[*_\s]*", "", rest))), "")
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
    tail = _without_end_marks(response[-_REACH:])
    sentences = prose.sentences(tail)
    signed_off = False
    while sentences and _PLEASANTRY.match(sentences[-1]):
        sentences, signed_off = sentences[:-1], True
    if not sentences or _is_looping(sentences):
        return None
    last = sentences[-1]
    announced = bool(_LAST_HEADING.search(tail[: max(tail.rfind(last[:12]), 0)][-60:]))
    concludes = announced or bool(_CONCLUSION.match(last))
    alone = len(response) <= _REACH and len(sentences) == 1 and ":\n" not in tail
    if _is_working(last) or (_is_list_item(last, tail) and not concludes):
        return None
    if prose.is_bare_value(last):
        in_bold = re.fullmatch(r"\*\*[^*]+[^*.]\*\*\.?", last)
        return prose.leading_value(last) if alone or announced or in_bold else None
    finished = signed_off or _is_finished(last, concludes)
    if words_expected and (finished or alone) and (words := _word_answer(last)):
        return words if alone or announced or re.search(r"\b(?:is|are|be) |\*\*", last) else None
    value = prose.given_value(last)
    if finished:
        return value or (prose.only_value(last) if concludes or alone else None)
    return value if value and alone and last.endswith(value) else None  # one line that lacks its full stop


def _without_end_marks(text: str) -> str:
    return _END_MARKS.sub("", text.rstrip()).rstrip()


def _is_working(sentence: str) -> bool:
    """Whether the sentence is a step, a question or a fragment, rather than a result."""
    return _is_cut_formula(sentence) or bool(
        BOX.search(sentence) or _WORKING.search(prose.mask_formulas(sentence))
    )


def _is_list_item(sentence: str, text: str) -> bool:
    line = text[: text.rfind(sentence.split()[-1]) + 1].rpartition("\n")[2]
    return bool(_LIST_ITEM.match(line))


def _is_finished(sentence: str, concludes: bool) -> bool:
    """Whether the sentence ends in a full stop, in closed bold type, or in a formula that completes it."""
    if re.search(r"(?<!\.)[.!。]\s*(?:[*_\"$]*|\\[\])])$|[^*:]\*\*$", sentence):
        return True
    formulas = list(prose.FORMULA.finditer(sentence))
    if not formulas or formulas[-1].end() < len(sentence):
        return False
    lead_in, formula = sentence[: formulas[-1].start()], formulas[-1][0]
    if re.search(r"\b(?:is|are):? *$", lead_in):
        return concludes or "=" not in formula
    return concludes and not formula.startswith((r"\[", "$$"))


def _is_cut_formula(sentence: str) -> bool:
    outside = prose.mask_formulas(sentence)
    unbalanced = outside.count("{") > outside.count("}")
    return unbalanced or bool(re.search(r"\\[(\[]|\$\$|\\begin|(?<!\\)\$(?![\d.])", outside))


def _is_looping(sentences: list[str]) -> bool:
    """Whether the reply ends by repeating a sentence or a phrase, its numbers aside."""
    shapes = [re.sub(r"-?\d+", "0", sentence) for sentence in sentences[-40:]]
    phrase = re.sub(r"-?\d+", "0", prose.mask_formulas(sentences[-1]))[-400:]
    return shapes.count(shapes[-1]) >= 3 or bool(_REPEATS.search(phrase))
