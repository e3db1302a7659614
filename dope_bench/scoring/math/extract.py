"""Finding a reply's final answer: its last box, else what it states, else its last conclusion."""

import json
import re
from collections import deque
from itertools import islice, takewhile
from os.path import commonprefix

from dope_bench.scoring.math import prose
from dope_bench.scoring.math.notation import BOX, Box, final_box, find_boxes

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


_REACH = 4000  # how far back from the end a reply with no box is read
_TAG = re.compile(r"<answer>((?:(?!<answer>).){0,2000}?)(</answer>|\Z)", re.S | re.I)
_STATEMENT = re.compile(
    r"(?<!\w)answers?(?:(?: to (?:the|this|your) \w+)?[*_]*,? (?:is|are|(?:would|should|must|will) be)\b"
    r"|[*_]* ?:|(?-i:(?<=Answer)) ?=|(?<=final answer)[*_]*(?= *\n))"
    r"|(?<!#)####(?!#| *\**\d+[.):]\** +\S)|答案[是为:：]+",
    re.I,
)
_MARKER = r"[*_]*(?:therefore|thus|hence|so(?! far)|finally|consequently|as a result|in \w+,)[,:*\s]+"
_LABEL = r"\s*(?:([-*+•]|\**\d+[.)]|[*# ]*step \w+\** ?[-:.)]\**)\s+)?(?:[*# ]*[\w .]{3,30}:\*\*|#+ .*?:)?\s*"
_PARTS = re.compile(rf"({_LABEL})({_MARKER})?(.*)", re.I | re.S)  # a bullet or step, a heading, "So"
_SUMMARY = re.compile(r"[\W\d]*(?:conclusion|result|summary|final \w+)\W*$", re.I)
_STOP = re.compile(r"(?<!\.)[.!。]\s*(?:[*_\"$]*|\\?[\])]|\\end\S+)$|[^*:]\*\*$|(?:\\\]|\$\$|\\end\S+\})$")
_STEP = re.compile(
    r"^\W*(?:let|now|next|first|second|step|case|suppose|assume|consider|but|however|(?-i:If)|so far)\b"
    r"|\?\W*$|\bproblem (?:says|states|asks)"
    r"|\b(?:we|I)(?:'ll| will| (?:\w+ )?(?:need|want|have) to| must| know| are (?:given|asked))\b",
    re.I,
)
_ACTION = re.compile(r"(?!.*\b(?:is|are|get|have|need|find|see|obtain|conclude|so|giv\w+)\b).*\bwe\b", re.I)
_SUBJECT = re.compile(r"(?:the|an?|it|s?he|they|there|you|then|only|exactly)\b|[^a-z]|[a-z]\W")
_ASIDE = re.compile(
    r"\W*(?:\([a-z]{2,}|note|remark|explanation|indeed|for example|please|let me know|I hope|if you)\b", re.I
)
_CHECK = re.compile(r"\b(?:verif|confirm|python|code\b|check(?! (?:the (?:other|next)|each|all|case)))", re.I)
_WRONG = (
    r"\b(?:wait\W+(?:no|actually|I mis)|no, |oops|scratch that|made an? (?:mistake|error)|let me redo"
    r"|(?:that|this|which|it)(?:['’]s| is| was| seems)? (?:wrong|incorrect|\w*n[o'’]t (?:be )?(?:right|cor)))"
)
# With a number before it in its sentence, it would be about that number.
_RETRACTION = re.compile(rf"^[$\\)\]* ]*\?|(?:^|[.!?\n])[^\d.\n]{{0,40}}?{_WRONG}", re.I)
_PREMISE = re.compile(r"(?i)^(?:let|suppose|assume|if)\b|\*\*|\b(?:not|since|because|when|as|given)\W*$")
_TURN = re.compile(
    r"(?i)[^.\n]{0,80}?[.,;\n]\W{0,8}(?:but|(?:[\w ]{1,30}, )?however|instead|wait|actually|correction)\b"
)
_OPERATOR = re.compile(r"(?:[^\s*] ?[-+/^]|\\(?:cdot|times)|\$\d+)[ {]?\Z")  # before a mere term
_PASSAGE = re.compile(r"(?:(?<![\n*]\d)(?<![# ] \d)[.!?$\]] ?|\n)(?=[*# ]{0,5}[A-Z])")  # where one may start
_OTHER_METHOD = re.compile(
    r"(?i)\W*(?:alternat|[\w' ]{0,16}(?:another|second|different|alternat\w+) (?:way|method|appr|solution)"
    r"|(?:method|approach|solution) (?:2|II)\b|(?:we|you|one) c\w+ also)"
)
_WORKING = re.compile(rf"[=\\*]|\$(?!\d)|\b(?:[Ww]e|Let(?! me kn))\b|(?:^|[.\n] ?)(?i:{_MARKER}|step|- )")
_DOUBT = re.compile(
    r"\b(?:maybe|perhaps|possibly|probably|guess|not (?:sure|certain)|unsure|otherwise|contradiction)\b"
    r"|\b(?:might|may|could)(?: also)? be\b(?! (?!either)[a-z]{2})"
    rf"|^\W*(?:or|(?:wait|hmm+|actually)(?!.*(?:check|verif|confirm)))\b|{_WRONG}",
    re.I,
)


def find_answer(response: str, words_expected: bool = False) -> str | None:
    """The reply's final answer as it is written, or None if it gives none.

    Outside a box, plain words count only if `words_expected`: most sentences with "is" state no answer.
    """
    text = re.sub(r"</answer>[\s,]{0,4}(or|and)\s{0,4}<answer>", r" \1 ", reply_proper(response))
    for tag in reversed(deque(_TAG.finditer(text), maxlen=4)):
        filled = tag[2] and not Box(tag[1], *tag.span()).placeholder
        if answer := _answer(tag[1].strip(), words_expected) or (filled and tag[1].strip()):
            return (_TURN.match(after := text[tag.end() :]) and _stated(after[:_REACH], False)) or answer
    return _answer(text, words_expected)


def _answer(text: str, words: bool, whole: bool = True) -> str | None:
    if marks := deque(BOX.finditer(text), maxlen=200):
        text = text[max(0, marks[0].start() - _REACH, marks[-1].start() - 30 * _REACH) :]
    boxes = [box for box in find_boxes(text) if not box.closed or not box.placeholder]
    if boxes and not boxes[-1].closed:
        return _despite_open_box(boxes[-1], text, words) if whole else None
    if boxes:
        after = text[boxes[-1].end :]
        if not (retraction := _RETRACTION.search(after[:400])):
            term = _OPERATOR.search(text[: boxes[-1].start][-12:])
            later = (term or _TURN.match(after)) and _stated(after[:_REACH], words)
            return later or final_box([box for box in boxes if box.closed], text)
        text = after[retraction.end() :]
    found = _unboxed(text, words)
    ends = (mark.end() for mark in _PASSAGE.finditer(text, 0, 4 * _REACH) if _digresses(text, mark.end()))
    for end in islice(ends, 8):  # What is found after a digression stands if it is stated, or ends working.
        closes = found and found in text[-len(found) - 60 :] and not _is_unrelated(text, end, _REACH, 10)
        stands = closes or (found and _STATEMENT.search(text, end))
        if not stands and (earlier := _unboxed(text[:end], words)):
            return earlier
    return found


def _digresses(text: str, start: int) -> bool:
    """Whether a second method starts here, or unrelated text that opens with no result or objection."""
    if _OTHER_METHOD.match(rest := text[start : start + _REACH]):
        return not _DOUBT.search(rest)
    first = re.split(r"(?<=[.?!])\s|\n", rest[:200].lstrip("# "))[0]
    turns = _DOUBT.search(first) or _TURN.match(f".{first}")
    asks = "?" in first or re.match(r"(?!.*\b(?:you|I)\b).*\b(?:How|What) .*\?", rest[:200])  # a new problem
    return _is_unrelated(text, start, 200, 4) and not turns and bool(asks or not prose.given_value(first))


def _is_unrelated(text: str, start: int, length: int, least: int) -> bool:
    """Whether a passage has no working, and at least `least` words, of which under a third came before."""
    parts = text[max(0, start - 1000) : start], text[start : start + length]
    old, new = ({word[:5] for word in re.findall(r"[a-z]{4,}|\d+", part.lower())} for part in parts)
    return len(new) >= least and len(new & old) < len(new) / 3 and not _WORKING.search(parts[1])


def _unboxed(text: str, words: bool) -> str | None:
    tail = re.sub(r"</?\w+>$", "", text.rstrip()[-_REACH:]).rstrip()
    first = int(len(text.rstrip()) > _REACH)  # The tail may start in mid-sentence.
    return _stated(tail, words) or _concluded(prose.sentences(tail, spaced=True)[first:], words)


def _despite_open_box(box: Box, text: str, words: bool) -> str | None:
    """A box that lacks only its brace counts. One that was cut off may have been repeating the answer."""
    mistyped = re.match(r"((?:\\\$|[^$\n])+?)(?:(?<!\\)\$|\\[)\]])", box.content[:500])
    if mistyped and mistyped[1].count("{") == mistyped[1].count("}"):
        return mistyped[1].strip()
    earlier = _answer(text[: box.start], words, whole=False) or ""
    known, begun = (re.sub(r"\\[(\[]|[\s$]|(?<=\\)d(?=frac)", "", part) for part in (earlier, box.content))
    return earlier if earlier and f"={begun}" in f"={known}" else None


def _stated(text: str, words: bool) -> str | None:
    """What follows the last "answer is", unless that is supposed, or is doubted afterwards."""
    stated: list[str] = []
    for mark in deque(_STATEMENT.finditer(text), maxlen=8):
        lead = re.split(r"[.,:\n]", text[: mark.start()])[-1]
        rest = re.sub(r"^[*_: ]*(?:\n\s*[-*] )?[*_\s]*", "", text[mark.end() :][:1000])
        said, *after = prose.sentences(rest) or [""]
        if re.search(r"\b(?:if|whether|unless|suppos|assum|check|verif)", lead, re.I) or _is_cut(said):
            continue
        value = (words and _word_answer(said)) or prose.leading_value(said)
        if not value and mark[0] != "####" and re.match(r"[A-Z]|that ", said) and not _STEP.search(said):
            value = prose.given_value(said, loosely=True)
        openings = (re.split(r"\d", sentence)[0] for sentence in after[:2])
        doubted = any(map(_DOUBT.search, (lead, said, *openings))) or _RETRACTION.search(rest)
        if value:
            value = (_TURN.match(rest) and _concluded(after, words)) or value
            stated = [] if doubted or said.endswith("?") else [*stated, value]
    return stated[-1] if 0 < len(set(stated)) < 5 else None  # Five are a loop that counts.


def _concluded(sentences: list[str], words: bool) -> str | None:
    """The value of the last conclusion, if only checks, remarks and a fragment follow it."""
    shapes = [re.sub(r"-?\d+", "0", sentence.strip()) for sentence in sentences]
    remarks, cut_off = 0, False
    for index, checking in reversed(list(enumerate(_checks(sentences)))):
        label, item, marker, body = _PARTS.findall(sentences[index])[0]
        masked, before = prose.mask_formulas(body), sentences[index - 1] if index else ""
        bullet = len(item) == 1
        if _DOUBT.search(masked):
            return None
        if checking or not body or _ASIDE.match(label + body):
            remarks = max(remarks, int(checking or not body))
            continue
        loops = shapes.count(shapes[index]) > 2 and ("=" in body or sentences.count(sentences[index]) < 2)
        if not (remarks or loops or bullet) and (value := _closing_result(body, before)):
            return value
        if _STEP.search(masked) or loops or re.search(r"([a-z].{3,80}?)\1{3}|(?:\b\d+[, ]+){20}", masked):
            return None
        marked = bool(marker or _SUMMARY.match(label) or _SUMMARY.match(before))
        stopped = index < len(sentences) - 1 or bool(_STOP.search(body))
        number = re.fullmatch(r"[*# ]*([1-9])\.?", body)  # It may start the next item of a list.
        begun = number and re.search(rf"(?:^|\n)[*# ]*{int(number[1]) - 1}\. ", "".join(sentences))
        opens = label.count("\n") > 1 and not begun and (stopped or ":" in label or not item)
        apart = opens or before.endswith(":**")  # It opens a paragraph, or follows a heading.
        # Working has steps that read like results: the more that follows, the plainer a conclusion must be.
        near = not remarks or (remarks == 1 and "\n" not in body)
        plain = marked or "**" in body or (near and (apart or not item or not (bullet or remarks)))
        if cut_off:
            plain = marked and bool(re.search("[a-z]{3}", masked)) and not bullet and "\n " not in body
        echo = not stopped and marker and any(marker + body in earlier for earlier in sentences[:index])
        if plain and not echo and (value := _value(body, words, marked, apart, stopped, len(sentences) == 1)):
            return _computed(value, body, "".join(sentences[:index]))
        cut_off, remarks = cut_off or not stopped, remarks + (body[-1] != "!")
        begins = "=" if marked or echo else r"[\d=]|\bwe\b|^(?:\w+ing|To|Then)\b"
        works = re.search(r"\d|\b(?:no|not|cannot)\b" if stopped else begins, body) or "step" in item.lower()
        if works and not re.match(r"(?:This|That|It)\b|\D*answer is$", body):
            return None
    return None


def _closing_result(body: str, before: str) -> str | None:
    """The equation that ends a sentence in a number, if it is set off or works a sum out."""
    start = max([body.rfind(": ") + 1, *(formula.start() for formula in prose.FORMULA.finditer(body))])
    lead, last = body[:start].rstrip(), body[start:]
    value = prose.leading_value(last) if prose.is_bare_value(last) and not _is_cut(body) else None
    apart = re.search(r"(?::|\bwe \w+)$" if lead else "=", lead or before) or re.match(r"\\[\[b]|\$\$", last)
    ending = re.search(r"(\d\W+\d+\W*)?=[^=a-hj-zA-Z]+$", re.sub(r"\\text\{.*?\}|\\[a-z]+", "", value or ""))
    return value if ending and (apart or ending[1]) and not _PREMISE.search(lead) else None


def _computed(value: str, body: str, working: str) -> str:
    """`value`, unless its sentence also holds the working's last result: then it was only a given."""
    result = re.search(r"(?:=|\bgives|\bget) ?\$?(-?\d+(?:[.,/]\d+)*)[^\d=]*$", working)
    other = result and re.search(rf"(?:^|\b(?!than|not|is|and)\w+ )([$\\(]*{result[1]}(?![.,]?\d).*)", body)
    given = "**" not in body[2:-3] and re.fullmatch(r"[$\\( ]*(\d[\d.,]*)\W*(?: \D+)?", value)
    yields = given and (given[1] in working or not prose.COPULA.search(body))
    return (prose.leading_value(other[1]) if yields and other else None) or value


def _value(body: str, words: bool, marked: bool, apart: bool, stopped: bool, alone: bool) -> str | None:
    """What a concluding sentence gives. With no full stop, it takes two other signs that it is whole."""
    masked = prose.mask_formulas(body)
    linked, closed = bool(prose.COPULA.search(masked)), body[-1] in "$)]}"
    if _is_cut(body) or body.endswith("..."):
        return None
    if prose.is_bare_value(body):  # Displayed working and a word just begun also stand apart.
        stands = (apart or body.count("**") > 1) and not re.match(r"(?:\\\[|\$\$)[^=]*=|\W*[a-zA-Z]$", body)
        return prose.leading_value(body) if stands or alone or (marked and (stopped or closed)) else None
    if words and (stopped or alone) and (value := _word_answer(body)):
        return value if alone or linked or "**" in body else None
    subject = _SUBJECT.match(body if marked else body.lower())
    value = prose.given_value(body, loosely=marked and bool(subject))
    if not value or _ACTION.match(masked) or (not subject and body.partition(" ")[2].startswith(value)):
        return None  # "We add 8", "Add 8"
    return value if stopped or (body.endswith(value) and (alone or marked + linked + closed > 1)) else None


def _checks(sentences: list[str]) -> list[bool]:
    """Whether each sentence is part of a check, which lasts until a conclusion or a closing paragraph."""
    flags = [False]
    for index, sentence in enumerate(sentences):
        starts = _CHECK.search(re.split(r"[,;]|(?<!Step )\d[^.]", prose.mask_formulas(sentence))[0])
        closes = not starts and "\n\n" in sentence[:4] and index >= len(sentences) - 3
        headed = sentences[index - 1].endswith(":**") and _CHECK.search(sentences[index - 1])
        ends = _PARTS.findall(sentence)[0][2] or (closes and not headed)
        flags.append(not ends and bool(starts or flags[-1]))
    return flags[1:]


def _word_answer(text: str) -> str | None:
    """Up to four plain words or a date, ending where a reason starts."""
    bold = re.findall(r"\*\*([^*:]+)\*\*", text)
    words = prose.plain_words(bold[-1] if bold else re.split(r",? (?:because|since|as|which)\b", text)[0])
    words = re.sub(r"^.*\b(?:is|are|be)(?: on| \w+ing(?= ))? ", "", words)
    if re.fullmatch(r"(?:in)?correct|right|wrong|reasonable|valid|as follows|below", words):
        return None
    return words if re.fullmatch(r"[\w'(),.-]+(?: [\w'(),.-]+){0,3}", words) else None


def _is_cut(sentence: str) -> bool:
    """Whether the sentence breaks off inside a formula, or has a box that is no answer."""
    outside = prose.mask_formulas(sentence)
    opened = re.search(r"\\[(\[]|\$\$|\\begin|(?<!\\)\$(?![\d.])", outside)
    return bool(opened or BOX.search(sentence) or outside.count("{") > outside.count("}"))
