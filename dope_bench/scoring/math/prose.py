"""The value that a sentence of English gives."""

import re
from dataclasses import dataclass

from dope_bench.scoring.math.notation import FUNCTIONS
from dope_bench.scoring.math.numerals import NUMBER_WORDS
from dope_bench.scoring.math.units import MEASURES, PARTS, SCALES, is_word

# Inline $...$ must not start at a price: "$5 and $6" holds no formula.
FORMULA = re.compile(
    r"\$\$.+?\$\$|\\\[.+?\\\]|\\\(.+?\\\)|\\begin\{(\w+\*?)\}.+?\\end\{\1\}"
    r"|(?<!\\)\$(?![\d.,]+\*{0,2},? (?:[a-zA-Z]{2,} )+[^$]*\$\d)(?:\\.|[^$\\\n])+\$(?!\d)",
    re.S,
)
_SENTENCE_END = re.compile(r"(?<![ap]\.m)(?<!\bsq)(?<!\.\.)(?:[.?。]|(?<![\d)])!)[*_\"]*(?=\s|$)|\n")
_BREAK_IN_SENTENCE = re.compile(
    r"(?<![.\s]) *\n\s*(?=\$\$|\\\[|\\begin)"
    r"|(?:(?<=:)|(?<=\bis)) *\n\s*+(?![A-Z][a-z]|[-*+] |\d+\. |\*\*\w+:)"
)
_TOKEN = re.compile(r"(?:\\[a-z]+\{[^{}]*\}|\S)+")
_BOLD = re.compile(r"\*\*(?=\S)(.+?)\*\*|__(?=\S)(.+?)__")
_LINK = re.compile(
    r"is|are|was|were|be|equals?|gets?|gives?|yields?|obtains?|ha(?:s|ve)|had|measures?|costs?|takes?|needs?"
    r"|becomes?|leaves|makes|contains|(?:simplifies|evaluates|reduces|comes)|.*:"
)
_FILLER = re.compile(
    r"to|exactly|approximately|about|simply|just|then|thus|therefore|indeed|equal|a|total|of|us|[:=-]"
)
_CLAUSE = re.compile(r"when|whenever|where|which|because|since|if|as|at|attained|achieved|occurring")
_DENIAL = re.compile(r"\b(?:not|never|cannot|neither|nor|wrong|incorrect)\b|n['’]t\b", re.I)
_CHANGES_VALUE = re.compile(rf"or|plus|minus|times|over|divided|squared|cubed|factorial|{PARTS}")
_PREPOSITION = re.compile(
    r"than|least|most|between|in|after|when|by|from|for|with|above|below|under|over|step|case"
)
_BROKEN_BYTES = re.compile(r"[\x00-\x07\x0e-\x1f\ufffd]")
_MATH_WORD = re.compile(rf"pi|sqrt|infinity|{FUNCTIONS}")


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


def sentences(text: str) -> list[str]:
    """The sentences and lines of `text`, with their closing marks. A displayed formula joins its lead-in."""
    text = _BREAK_IN_SENTENCE.sub(" ", text)
    masked = FORMULA.sub(_mask_but_full_stop, text)
    stops = [mark.end() for mark in _SENTENCE_END.finditer(masked)]
    pieces = (text[start:stop] for start, stop in zip([0, *stops], [*stops, len(text)], strict=True))
    return [piece.strip() for piece in pieces if re.search(r"[^\W_]", piece)]


def leading_value(text: str) -> str | None:
    """The mathematics that `text` starts with, as "12 cm" in "exactly 12 cm, as we saw"."""
    tokens = _tokens(text)
    return _value_at(tokens, _skip_fillers(tokens, 0))


def given_value(sentence: str) -> str | None:
    """The one value in bold, else the one that follows the main clause's last linking verb."""
    masked = mask_formulas(sentence)
    if _DENIAL.search(re.split(r"\b(?:that|which|who|where)\b", masked)[0]):
        return None
    bold = [sentence[mark.start() : mark.end()] for mark in _BOLD.finditer(masked)]
    values = [
        value for span in bold if not span.rstrip("*_").endswith(":") and (value := leading_value(span))
    ]
    if len(values) == 1:
        return values[0]
    tokens, found = _tokens(sentence), None
    for index, token in enumerate(tokens):
        if found and _CLAUSE.fullmatch(token.word):
            break
        if _LINK.fullmatch(token.word) and not (index > 1 and tokens[index - 1].word in ("that", "who")):
            found = _value_at(tokens, _skip_fillers(tokens, index + 1)) or found
    return found or _last_equation(tokens)


def only_value(sentence: str) -> str | None:
    """The sentence's one piece of mathematics that follows no preposition: 90 in "it goes 90 km in 2 h"."""
    tokens = _tokens(sentence)
    starts = [n for n in _run_starts(tokens) if not (n and _PREPOSITION.fullmatch(tokens[n - 1].word))]
    if len(starts) != 1 or _DENIAL.search(mask_formulas(sentence)):
        return None
    return _value_at(tokens, starts[0])


def is_bare_value(text: str) -> bool:
    """Whether `text` is one value and nothing else."""
    value = leading_value(text)
    return value is not None and len(_tokens(value)) == len(_tokens(text))


def plain_words(text: str) -> str:
    """`text` without emphasis, quotation marks or its closing mark."""
    return text.strip("*_\"'“”`.!: \n")


def _mask_but_full_stop(formula: re.Match[str]) -> str:
    ends = re.search(r"(?<!\.)(?<!\\right)\.\s*(?:\$+|\\[\])])$", formula[0])
    return "0" * (len(formula[0]) - 1) + ("." if ends else "0")


def _tokens(text: str) -> list[Token]:
    text = text.strip()
    pieces = [text[mark.start() : mark.end()] for mark in _TOKEN.finditer(mask_formulas(text))]
    pieces = [
        piece if piece == "*" else re.sub(r"^[*_`\"]+|[*_`\"]+(?=[.,;:!]?$)", "", piece) for piece in pieces
    ]
    pieces = [piece for piece in pieces if piece.strip(".")]
    if pieces and not pieces[-1].endswith("..."):
        pieces[-1] = re.sub(r"(?:[.。]|(?<![\d)])!)$", "", pieces[-1])
    neighbours = zip(["", *pieces], pieces, [*pieces[1:], ""], strict=False)
    return [Token(piece, _is_math(piece, {before, after})) for before, piece, after in neighbours]


def _is_math(piece: str, neighbours: set[str]) -> bool:
    core = piece.strip("(),;")
    if piece.endswith(":") or re.match(r"\d+-[a-z]{3}", core) or _BROKEN_BYTES.search(core):
        return False
    if re.fullmatch(r"[a-zA-Z]+(?:['’-][a-zA-Z]{2,}|['’][a-z])*", core):
        if neighbours & set("+-=*/<>") and not _LINK.fullmatch(core) and (len(core) < 4 or not is_word(core)):
            return not _CHANGES_VALUE.fullmatch(core) and core.lower() not in ("and", "so")
        return bool(_MATH_WORD.fullmatch(core)) or (len(core) == 1 and piece not in ("a", "I"))
    return not core.isalpha() or core in "πθ"


def _skip_fillers(tokens: list[Token], index: int) -> int:
    while (
        index < len(tokens)
        and _FILLER.fullmatch(tokens[index].text.rstrip(","))
        and tokens[index].text != "-"
    ):
        index += 1
    return index


def _run_starts(tokens: list[Token]) -> list[int]:
    """Where each run of mathematics starts. "and" and "or" do not break a run."""
    starts, inside = [], False
    for index, token in enumerate(tokens):
        if token.is_math and not inside:
            starts.append(index)
        inside = token.is_math or (inside and token.word in ("and", "or"))
    return starts


def _value_at(tokens: list[Token], start: int) -> str | None:
    """The run of mathematics at `start` with its unit, or None if the words after it change its value."""
    rest = tokens[start:]
    if rest and rest[0].word in NUMBER_WORDS:
        counts = len(rest) == 2 and rest[0].word != "one" and rest[1].word.endswith("s")  # "five ways"
        if len(rest) == 1 or (counts and not _CHANGES_VALUE.fullmatch(rest[1].word)):
            return rest[0].word
    if rest and rest[0].word in ("negative", "minus"):
        return (value := _value_at(tokens, start + 1)) and f"-{value}"
    if not rest or not rest[0].is_math:
        return None
    length = 1
    while length < len(rest) and _continues(rest, length):
        length += 1
    if not rest[length - 1].text.endswith(",") and _changes_value([token.word for token in rest[length:]]):
        return None
    value = " ".join(token.text for token in rest[:length]).rstrip(",;")
    return None if re.search(r"(?:[-+*/=^(\\{?]|\\[a-z]*(?:frac|sqrt|cdot|times))$", value) else value


def _changes_value(words: list[str]) -> bool:
    """Whether the words after a number make it another: "8 squared" or "8 more than x", but not "8 times"."""
    if not words or words == ["times"]:
        return False
    return bool(_CHANGES_VALUE.fullmatch(words[0])) or words[1:2] == ["than"]


def _continues(tokens: list[Token], index: int) -> bool:
    token, before = tokens[index], tokens[index - 1]
    if token.is_math:
        return not (token.text.startswith("(") and re.fullmatch(r"[\d.,]+\d|\d", before.text))  # an aside
    if token.word in ("and", "or"):
        following = tokens[index + 1 : index + 3]
        starts_clause = len(following) == 2 and bool(_LINK.fullmatch(following[1].word))
        return bool(following) and following[0].is_math and not starts_clause
    if before.text.endswith((",", ";")):
        return False
    if token.word in ("in", "second", "min"):
        return index == len(tokens) - 1
    return (
        token.word in MEASURES or token.word in SCALES or token.word in ("square", "cubic", "per", "am", "pm")
    )


def _last_equation(tokens: list[Token]) -> str | None:
    """The equation that ends the sentence, as in "So x = 5"."""
    starts = _run_starts(tokens)
    value = _value_at(tokens, starts[-1]) if starts else None
    if value is None or not re.search(r"[=≈]|\\approx", value):
        return None
    return value if len(tokens) - starts[-1] - len(_tokens(value)) <= 2 else None
