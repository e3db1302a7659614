"""From an answer's tidy text to its structure. Expressions stay text; `algebra` evaluates them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from dope_bench.scoring.math.quantities import NUMBER_WORDS, THOUSANDS, is_word, plain_number, split_unit


class Value:
    """The structure of an answer, as `read` builds it and `compare` matches it."""


@dataclass(frozen=True)
class Scalar(Value):
    """A number or an expression, as tidy LaTeX, with the measures of its unit."""

    text: str
    unit: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Words(Value):
    """Words or a date, in lower case."""

    text: str


@dataclass(frozen=True)
class Choice(Value):
    """A choice letter, with the option's content if that follows it."""

    letter: str
    content: Value | None = None


@dataclass(frozen=True)
class Based(Value):
    """Digits in a stated base."""

    digits: str
    base: int


@dataclass(frozen=True)
class Colons(Value):
    """A ratio or a time of day. `half` is "a" or "p" after a time that says a.m. or p.m."""

    parts: tuple[str, ...]
    half: str = ""


@dataclass(frozen=True)
class Ordered(Value):
    """A tuple or an interval: (1, 2) may be either."""

    items: tuple[Value, ...]
    brackets: str = "()"


@dataclass(frozen=True)
class Unordered(Value):
    """A set in braces or a bare list. `either` marks a list joined by "or"."""

    items: tuple[Value, ...]
    braced: bool = False
    either: bool = False


@dataclass(frozen=True)
class Matrix(Value):
    rows: tuple[tuple[Value, ...], ...]


@dataclass(frozen=True)
class SetOperation(Value):
    """Sets joined by "cup", "cap" or "setminus"."""

    operator: str
    items: tuple[Value, ...]


@dataclass(frozen=True)
class Equation(Value):
    """The first and last sides of a chain of equalities, and the last one's value. Also x ∈ S."""

    left: str
    right: str
    value: Value


@dataclass(frozen=True)
class Inequality(Value):
    """A chain of sides with a sign between each two, turned so that it rises."""

    sides: tuple[str, ...]
    signs: tuple[str, ...]


_BRACKET = re.compile(r"(?P<open>\\begin\{\w+\}|[(\[{])|\\end\{\w+\}|[)\]}]")
_LIST_MARK = r"(?:[,;] ?)?(?:\b(?:and|or)\b|\\(?:lor|land|vee|wedge)\b)|[,;]"
_MATRIX = re.compile(
    r"(?P<factor>[^&]*?)[(\[]? ?\\begin\{(?:[pb]?matrix\}|smallmatrix\}|array\} ?\{[lcr ]*\})"
    r"(?P<body>(?:(?!\\begin).)*)\\end\{\w+\} ?[)\]]?"
)
_REMARK = re.compile(r"(?<=\S) \((?!.*\b(?:or|not|wrong)\b)[a-zA-Z]{4}[a-zA-Z .,]*\)$")
_REAL_LINE = re.compile(r"\\mathbb ?\{?R\}?|(?i:(?:all |the |any )?real(?:s| numbers?)(?: [a-z])?)")
_EMPTY_SET = re.compile(r"\\emptyset|\\\{ ?\\\}|(?i:no (?:real )?solutions?|(?:the )?empty set)")
_MONTHS = "january february march april may june july august september october november december"
_MONTH = "|".join(f"{name[:3]}(?:{name[3:]})?" for name in _MONTHS.split()) + "|sept"
_DAY = r"(?:the )?0?(?P<day>\d{1,2}) ?(?:st|nd|rd|th)?"
_YEAR = r"(?:,? (?P<year>\d{4}))?"
_DATES = (rf"(?P<month>{_MONTH})\.? ?{_DAY}{_YEAR}", rf"{_DAY} (?:of )?(?P<month>{_MONTH}){_YEAR}")


def read(text: str) -> Value:
    """The structure of tidy text. What has no other is a `Scalar`."""
    text = _REMARK.sub("", text.strip())
    text = re.sub(r"\( ?(or [^()]*)\)$", r"\1", text)
    readers = (
        _named_set, _date, _list, _choice, _rounded, _relation, _set_operation, _signs,
        _matrix, _bracketed, _colons, _based, _words,
    )  # fmt: skip
    for reader in readers:
        if (value := reader(text)) is not None:
            return value
    return Scalar(*split_unit(text))


def split_outside_brackets(text: str, separator: str) -> tuple[list[str], list[str]]:
    """The parts of `text` between the separators that no bracket holds, and those separators."""
    masked = _mask_brackets(text)
    cuts = list(re.finditer(separator, masked))
    starts, stops = [0, *(cut.end() for cut in cuts)], [*(cut.start() for cut in cuts), len(text)]
    return [text[a:b].strip() for a, b in zip(starts, stops, strict=True)], [cut[0] for cut in cuts]


def has_variable(text: str) -> bool:
    """Whether tidy text holds a letter that is no constant, command or unit."""
    bare = re.sub(r"\\(?:alpha|beta|gamma|theta|phi|lambda|omega)", "x", split_unit(text)[0])
    return bool(re.search("[a-df-hj-zA-Z]", re.sub(r"\\[a-zA-Z]+", "", bare)))


def _outer_groups(text: str) -> Iterator[tuple[int, int]]:
    depth = start = 0
    for mark in _BRACKET.finditer(text):
        if mark["open"]:
            start, depth = start if depth else mark.start(), depth + 1
        elif depth:
            depth -= 1
            if not depth:
                yield start, mark.end()


def _mask_brackets(text: str) -> str:
    for start, stop in _outer_groups(text):
        text = text[:start] + "#" * (stop - start) + text[stop:]
    return text


def _read_all(parts: list[str]) -> tuple[Value, ...]:
    """The members of a list or set, where one part with ± gives two."""
    members: list[Value] = []
    for value in map(read, parts):
        members += value.items if isinstance(value, Unordered) and not value.braced else [value]
    return tuple(members)


def _named_set(text: str) -> Value | None:
    if _REAL_LINE.fullmatch(text):
        return Ordered((Scalar(r"-\infty"), Scalar(r"\infty")))
    if rest := re.fullmatch(rf"(?:{_REAL_LINE.pattern}),? except(?: for)? (.+)", text):
        return SetOperation("setminus", (read("reals"), Unordered(_read_all([rest[1]]), braced=True)))
    return Unordered((), braced=True) if _EMPTY_SET.fullmatch(text) else None


def _date(text: str) -> Value | None:
    for pattern in _DATES:
        if date := re.fullmatch(pattern, text.lower()):
            return Words(f"{date['month'][:3]} {date['day']} {date['year'] or ''}".strip())
    return None


def _list(text: str) -> Value | None:
    masked = _mask_brackets(text)
    for number in reversed(list(THOUSANDS.finditer(masked))):
        text = text[: number.start()] + number[0].replace(",", "") + text[number.end() :]
    parts, marks = split_outside_brackets(text, _LIST_MARK)
    if not marks or re.match(r"[a-zA-Z]{3,} [a-zA-Z ]+=[^=]*$", text):  # "and" within a value's name
        return None
    either = any(re.search("or|vee", mark) for mark in marks)
    return Unordered(_read_all(parts), either=either)


def _choice(text: str) -> Value | None:
    text = re.sub(r"^(?i:option|choice) ", "", text)
    if alone := re.fullmatch(r"\(? ?([A-Z]) ?\)?", text):
        return Choice(alone[1])
    labelled = re.fullmatch(r"(?:\( ?([A-Z]) ?\):?|([A-Z])[).:]) (.+)", text)
    if labelled and not re.search(r"\([A-Z]\)|\b[A-Z]\)", labelled[3]):
        return Choice(labelled[1] or labelled[2], read(labelled[3]))
    return None


def _rounded(text: str) -> Value | None:
    """An exact value followed by its rounding is the exact value; x ≈ 3 is x = 3."""
    (first, *rest), _ = split_outside_brackets(text, "≈")
    if not rest:
        return None
    if not first:
        return read(rest[0])
    return read(f"{first}={rest[0]}" if has_variable(first) and "=" not in first else first)


def _relation(text: str) -> Value | None:
    sides, signs = split_outside_brackets(text, r"[=<>≤≥≠]|\\in(?![a-z])")
    if not signs or not all(sides[1:]):
        return None
    if set(signs) <= {"=", r"\in"}:
        if _rounds(sides[-2], sides[-1]):
            return read("=".join(sides[:-1]))
        if len({plain_number(side) for side in sides} - {None}) > 1:
            return None  # the chain contradicts itself
        if plain_number(sides[0]) is not None and re.fullmatch("[a-zA-Z]", sides[-1]):
            sides.reverse()
        return Equation(sides[0], sides[-1], read(sides[-1])) if sides[0] else read(sides[-1])
    if set(signs) <= {">", "≥"}:
        sides, signs = sides[::-1], [{">": "<", "≥": "≤"}[sign] for sign in reversed(signs)]
    return Inequality(tuple(sides), tuple(signs))


def _rounds(exact: str, decimal: str) -> bool:
    """Whether "exact = decimal" is a fraction with its rounding, as in 2/3 = 0.67."""
    value, rounded = plain_number(exact), plain_number(decimal)
    if value is None or rounded is None or "." in exact or not re.fullmatch(r"-?\d*\.\d\d+", decimal):
        return False
    return round(value, len(decimal.partition(".")[2])) == rounded


def _set_operation(text: str) -> Value | None:
    for operator, pattern in (("setminus", r"\\setminus|-(?= ?\\#)"), ("cup", r"\\cup"), ("cap", r"\\cap")):
        parts, marks = split_outside_brackets(text, pattern)
        if marks:
            return SetOperation(operator, tuple(map(read, parts)))
    return None


def _signs(text: str) -> Value | None:
    """The values of an expression with ±. Signs are independent, unless a ∓ ties them."""
    sign = re.compile(r"\\(pm|mp)(?![a-z])")
    if not 0 < len(sign.findall(text)) <= 4 or text.startswith((r"\{", "{")):
        return None
    count = 0 if r"\mp" in text else 1
    upper = sign.sub(lambda mark: "+" if mark[1] == "pm" else "-", text, count)
    lower = sign.sub(lambda mark: "-" if mark[1] == "pm" else "+", text, count)
    return Unordered(_read_all([upper, lower]))


def _matrix(text: str) -> Value | None:
    if (matrix := _MATRIX.fullmatch(text)) is None:
        return None
    factor = matrix["factor"].strip().removesuffix(r"\cdot")
    cell = {"": "{1}", "-": "-({1})"}.get(factor, r"({0})\cdot({1})")
    rows = [row.split("&") for row in matrix["body"].split(r"\cr") if row.strip()]
    return Matrix(tuple(tuple(read(cell.format(factor, entry)) for entry in row) for row in rows))


def _bracketed(text: str) -> Value | None:
    body = text.removeprefix("\\")
    if not body.startswith(("(", "[", "{")) or next(_outer_groups(body), None) != (0, len(body)):
        return None
    inside = body[1:-1].removesuffix("\\")
    if body[0] == "{":
        halves, marks = split_outside_brackets(inside, "[|:]")
        if len(marks) == 1 and re.match(r"[a-z](?: ?\\in.*)?$", halves[0]):
            return read(halves[1])  # {x | condition}
        members = _read_all(split_outside_brackets(inside, ",")[0])
        return Unordered(tuple(dict.fromkeys(members)), braced=True)
    spaced = ", " in inside  # then a comma with no space after it marks thousands
    parts, marks = split_outside_brackets(inside, r";|,(?!(?<=\d,)\d00\b)" if spaced else "[,;]")
    return Ordered(tuple(map(read, parts)), body[0] + body[-1]) if marks else None


def _colons(text: str) -> Value | None:
    if time := re.fullmatch(r"(\d\d?(?: ?: ?\d\d){0,2}) ?([ap])\.? ?m\.?", text.lower()):
        return Colons(tuple(time[1].replace(" ", "").split(":")), time[2])
    parts, marks = split_outside_brackets(text, r":|(?<=\d )to(?= \d)")
    if marks and all(is_word(word) for word in parts[0].split()):
        return read(":".join(parts[1:]))  # a label, as in "Area: 5"
    return Colons(tuple(parts)) if marks else None


def _based(text: str) -> Value | None:
    based = re.fullmatch(
        r"\(?(-?[\dA-Fa-f][\dA-Za-z.]*)\)? ?"
        r"(?:_\{\(?(?:base )?([\da-z]+)\)?\}|\(?(?:in )?base[ -]?([\da-z]+)\)?)",
        text,
    )
    if not based or (len(based[1]) == 1 and based[1].isalpha()):
        return None
    name = based[2] or based[3]
    base = int(name) if name.isdigit() else NUMBER_WORDS.get(name, 0)
    if base < 2 or (base <= 10 and re.search("[A-Za-z]", based[1])):
        return None
    return Based(re.sub(r"^0+(?=\w)", "", based[1].upper()), base)


def _words(text: str) -> Value | None:
    if not re.fullmatch(r"[^\W\d_]+(?:[ '-][^\W\d_]+)*", text):
        return None
    lower = re.sub("^(?:an?|the) (?=..)", "", text.lower())
    if (number := NUMBER_WORDS.get(lower.replace(" ", "-"))) is not None:
        return Scalar(str(number))
    runs = re.split("[ '-]", text)
    if any(map(is_word, runs)) or not text.isascii() or (text.isalpha() and text.isupper()):
        return Words(lower)
    return None
