"""The value that a sentence of English gives. Only closed classes of words are listed: any verb will do."""

import re
from dataclasses import dataclass

from dope_bench.scoring.math.notation import FUNCTIONS
from dope_bench.scoring.math.quantities import MEASURES, NUMBER_WORDS, PARTS, SCALES, is_word

# Inline $...$ must not start at a price: "$5 and $6" holds no formula.
FORMULA = re.compile(
    r"\$\$.+?\$\$|\\\[.+?\\\]|\\\(.+?\\\)|\\begin\{(\w+\*?)\}.+?\\end\{\1\}"
    r"|(?<!\\)\$(?![\d.,]+\*{0,2},? (?:[a-zA-Z]{2,} )+[^$]*\$\d)(?:\\.|[^$\\\n])+\$(?!\d)",
    re.S,
)
COPULA = re.compile(r"\b(?:is|are|was|were|be|equals)\b")
_NO_END = r"(?<![ap]\.m)(?<!\bsq)(?<!\.\.)(?<!\n\d)(?<!\n\*\*\d)(?<!# \d)"  # or the number of a list's item
_END = re.compile(rf"。|{_NO_END}(?:[.?]|(?<![\d)])!)[*_\"]*(?=\s|$)|(?<=\S)(?= *\n)")
_BREAK_IN_SENTENCE = re.compile(
    r"(?<![.\s]) *\n\s*(?=\$\$|\\\[|\\begin)|(?<=\\\]) *\n\s*(?=[a-z])"
    r"|(?:(?<=:)|(?<=\bis)) *\n\s*+(?![A-Z][a-z]|[-*+] |\d+\. |\*\*\w+:)"
)
_TOKEN = re.compile(r"(?:\\[a-z]+\{[^{}]*\}|\S)+")
_BOLD = re.compile(r"\*\*(?=\S)(.+?)\*\*|__(?=\S)(.+?)__")
_FILLER = re.compile(r"\w+ly|to|about|just|then|thus|therefore|indeed|also|still|equal|a|total|of|:")
_CONSEQUENCE = re.compile(r"[,;] (?:and )?(?:so|thus|hence|therefore|we|(?:which )?(?:giv|yield|mean)\w+)\b")
_ASIDE = re.compile(r"[,;] (?:as|which|where|when|if|with|and (?:this|it|that))\b|; | \([a-z]{2,} |$")
_DENIAL = re.compile(r"\b(?:not|no|never|cannot)\b|n['’]t\b")
_CHANGES_VALUE = re.compile(rf"or|plus|minus|times|over|divided|squared|cubed|factorial|{PARTS}")
_OFFSET = re.compile(r"\w+ than(?:$| (?:an? \w+ of )?(?:0|that(?! of)|this$|it$|twice|half))")
_BOUND = re.compile(
    r"\b(?:than|(?:is|are|be) at \w+st|above|below|under|over|step|case|\w+ible by|multiple of)$"
)
_ADJUNCT = re.compile(
    r"\b(?:in|on|at|by|for|from|with|after|before|between|per)(?: \w+| an? [\w ]+ of)?$|^(?!.*\ban? ).* of$"
    r"|\b(?:when|if|the|all|each|\w{2,}ing|(?:(?<!need )(?<!needs )to|that|which|who) \w+)$"
)
_NAME = re.compile(r"(?:\\(?:angle|triangle|overline)|\W)*(?:[a-z]|[A-Z]{1,4})\W*")  # of a variable or a side


@dataclass(frozen=True)
class Token:
    """A word or a piece of mathematics, without emphasis marks."""

    text: str
    is_math: bool

    @property
    def word(self) -> str:
        return "" if self.is_math else self.text.lower().rstrip(",;")


def mask_formulas(text: str) -> str:
    """`text` with each formula overwritten by as many zeros, so that it is one word and ends no sentence."""
    return FORMULA.sub(lambda formula: "0" * len(formula[0]), text)


def sentences(text: str, spaced: bool = False) -> list[str]:
    """The sentences and lines of `text`, if `spaced` with the space before. A formula joins its lead-in."""
    text = _BREAK_IN_SENTENCE.sub(" ", text)
    stops = [mark.end() for mark in _END.finditer(FORMULA.sub(_mask_but_full_stop, text))]
    pieces = (text[start:stop] for start, stop in zip([0, *stops], [*stops, len(text)], strict=True))
    return [piece.rstrip() if spaced else piece.strip() for piece in pieces if re.search(r"[^\W_]", piece)]


def leading_value(text: str) -> str | None:
    """The mathematics that `text` starts with, as "12 cm" in "exactly 12 cm, as we saw"."""
    return _value_at(_tokens(text))


def given_value(sentence: str, loosely: bool = False) -> str | None:
    """The one value in bold, else the complement or object in the last consequence (", so") that has one."""
    masked = mask_formulas(sentence)
    bold = (sentence[mark.start() : mark.end()].strip("*_") for mark in _BOLD.finditer(masked))
    leading = (leading_value(span) for span in bold if not span.endswith(":"))
    values = [value for value in leading if value and not _NAME.fullmatch(value)]
    if len(values) == 1 and not _DENIAL.search(masked.partition("**")[0][-15:]):
        return values[0]
    end = len(re.split(r"(?<=.{10}) (?:because|since)\b", masked)[0])
    for start in reversed([0, *(mark.end() for mark in _CONSEQUENCE.finditer(masked))]):
        for aside in _ASIDE.finditer(masked, start, end if end > start else len(masked)):
            if value := _complement(clause := sentence[start : aside.start()]) or only_value(clause):
                measure = _NAME.fullmatch(value) and only_value(sentence[aside.start() : end], loosely=True)
                return measure or value  # "is AB, which measures 5"
    return only_value(sentence[:end], loosely=True) if loosely else None


def only_value(sentence: str, loosely: bool = False) -> str | None:
    """The last value that is a subject or an object: 90 in "it goes 90 km in 2 h". `loosely`, any value."""
    tokens, found, end = _tokens(sentence), None, 0
    words = [token.word for token in tokens]
    for start, token in enumerate(tokens):
        if start < end or not token.is_math or (start and words[start - 1] in ("", "or")):
            continue
        value = _value_at(tokens[start:])
        end = start + _length(tokens[start:])
        before, after = " ".join(words[:start][-5:]), " ".join(words[end : end + 2])
        if _DENIAL.search(" ".join(words[: end + 2])):
            return None
        described = COPULA.match(after) and not after.endswith(" the")  # "8 is too large"
        if value and not (_NAME.fullmatch(value) or described or _BOUND.search(before)):
            found = value if loosely or not _ADJUNCT.search(before) else found
    return found


def is_bare_value(text: str) -> bool:
    """Whether `text` is one value and nothing else."""
    return bool(_value_at(tokens := _tokens(text))) and _length(tokens) == len(tokens)


def plain_words(text: str) -> str:
    """`text` without emphasis, quotation marks or its closing mark."""
    return text.strip("*_\"'“”`.!: \n")


def _mask_but_full_stop(formula: re.Match[str]) -> str:
    ends = re.search(r"(?<!\.)(?<!\\right)\.\s*(?:\$+|\\[\])]|\\end\S+)$", formula[0])
    return "0" * (len(formula[0]) - 1) + "0。"[bool(ends) or formula.string[formula.end() :][:1].isupper()]


def _tokens(text: str) -> list[Token]:
    pieces = [text[mark.start() : mark.end()] for mark in _TOKEN.finditer(mask_formulas(text))]
    pieces = [re.sub(r"^(?!\*$)[*_`\"]+|(?<!^)[*_`\"]+(?=[.,;:!]?$)", "", piece) for piece in pieces]
    pieces = [piece for piece in pieces if piece.strip(".")]
    if pieces and not pieces[-1].endswith("..."):
        pieces[-1] = re.sub(r"(?:[.。]|(?<![\d)])!)$", "", pieces[-1])
    neighbours = zip(["", *pieces], pieces, [*pieces[1:], ""], strict=False)
    return [Token(piece, _is_math(piece, {before, after})) for before, piece, after in neighbours]


def _is_math(piece: str, neighbours: set[str]) -> bool:
    core = piece.strip("(),;").removesuffix(".")
    if re.search(r":$|^\(?\d+-[a-z]{3}|[\x00-\x07\x0e-\x1f\ufffd]", piece):  # or broken bytes
        return False
    if not re.fullmatch(r"[a-zA-Z]+(?:['’-][a-zA-Z]{2,}|['’][a-z])*", core):
        return not core.isalpha() or core in "πθ"
    if neighbours & set("+-=*/<>") and (len(core) < 4 or not is_word(core)):
        return core.lower() not in ("and", "or", "so", "is", "are", "be", "was", "get", "has", "to")
    return bool(re.fullmatch(rf"pi|sqrt|infinity|{FUNCTIONS}|.", core)) and piece not in ("a", "I")


def _complement(clause: str) -> str | None:
    """The value after the main clause's last "is" or colon."""
    tokens, found = _tokens(clause), None
    for index, word in enumerate(words := [token.word for token in tokens]):
        if found and word in ("when", "whenever", "where", "which", "if", "as", "at"):
            break
        denied = word == "be" and _DENIAL.search(" ".join(words[:index][-2:]))
        relative = found and words[index - 1] in ("that", "who")
        if (COPULA.fullmatch(word) or word.endswith(":")) and not denied and not relative:
            found = _value_at(tokens[index + 1 :]) or found
    return found


def _value_at(tokens: list[Token]) -> str | None:
    """The mathematics that `tokens` start with, with its unit; None if the words after it change it."""
    while tokens and (tokens[0].text == "=" or _FILLER.fullmatch(tokens[0].word)):
        tokens = tokens[1:]
    words = " ".join(token.word or "0" for token in tokens)
    counted = re.fullmatch(rf"(\S+)(?:(?<!\bone) (?!{_CHANGES_VALUE.pattern})\w+s)?", words)  # "five ways"
    if counted and counted[1] in NUMBER_WORDS:
        return counted[1]
    if words.startswith(("negative ", "minus ")):
        return (value := _value_at(tokens[1:])) and f"-{value}"
    if not tokens or not tokens[0].is_math:
        return None
    run = tokens[: _length(tokens)]
    value, after = " ".join(token.text for token in run), " ".join(words.split()[len(run) :])
    # "8 squared", "8 pens or 9" and "8 more than x", but not "8 times" or "8 more than Jo".
    changed = re.match(rf"(?!times(?: as| in| \w+ than|$))(?:{_CHANGES_VALUE.pattern})\b|\w+ or 0", after)
    if not value.endswith(",") and (changed or (run[-1].is_math and _OFFSET.match(after))):
        return None
    value = _result(value.rstrip(",;"))
    return None if re.search(r"(?:[-+*/=^(\\{?]|\\\$|\\[a-z]*(?:frac|sqrt|cdot|times))$", value) else value


def _length(tokens: list[Token]) -> int:
    """How many tokens the value at the start has: mathematics, units, and "and" between two values."""
    for index, (before, token) in enumerate(zip(tokens, tokens[1:], strict=False), 1):
        rest = tokens[index + 1 : index + 3]
        if token.is_math:
            goes_on = not (token.text.startswith("(") and re.fullmatch(r"[\d.,]*\d", before.text))  # an aside
        elif token.word in ("and", "or"):
            goes_on = bool(rest) and rest[0].is_math and not COPULA.fullmatch(rest[-1].word)
        else:
            unit = token.word in (*MEASURES, *SCALES, "square", "cubic", "per", "am", "pm")
            goes_on = unit and before.text[-1] not in ",;" and not (rest and token.word in ("in", "second"))
        if not goes_on:
            return index
    return len(tokens)


def _result(value: str) -> str:
    """Of "p=2, q=5 and p+q=7" or "3w=6 and w=2", the last, which follows. Of aligned rows, the last."""
    if rows := re.search(r"(?s)\\begin\{((?:align|eqnarray)\w*\*?)\}(.*?)(?:\\\\\s*)?\\end\{\1", value):
        return value if "matrix" in value else rows[2].split(r"\\")[-1].replace("&", "").strip()
    parts = re.split(r",\$? (?:and )?| and ", value)
    *sides, side = [part.partition("=")[0].removeprefix(r"\(").strip("$ ") for part in parts]
    *given, last = ["".join(re.findall(r"(?<![a-z\\])[a-zA-Z]+", own)) for own in (*sides, side)]
    solved = side == last and set("".join(given)) == {last} and side not in sides
    derived = all("=" in part for part in parts) and (solved or all(name in last != name for name in given))
    return parts[-1] if derived else value
