"""Numbers as people write them, read exactly and without sympy."""

import re
from fractions import Fraction

_GROUPED = r"[1-9]\d{0,2}(?:,\d{3})+(?!,?\d)"
THOUSANDS = re.compile(rf"(?<![\d.])(?<!\d,){_GROUPED}")
NUMERAL = re.compile(
    r"(?P<integer>\d+) ?\\frac\{(?P<top>\d+)\}\{(?P<bottom>\d+)\}"
    r"|(?P<whole>\d*)\.(?P<fixed>\d*) ?(?:\\(?:overline|bar)\{(?P<barred>\d+)\}|\((?P<bracketed>\d+)\)"
    r"|(?P<dotted>\\dot\{\d\}(?:\d*\\dot\{\d\})?))"
    r"|(?P<decimal>\d*\.\d+)(?P<goes_on> ?\.\.\.)?|\d+",
    re.ASCII,
)
_QUOTIENT = re.compile(r"\\frac\{(-?\d+)\}\{(-?\d+)\}|(\d+) ?/ ?(\d+)")
_SMALL = (
    "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen "
    "seventeen eighteen nineteen"
)
_TENS = "twenty thirty forty fifty sixty seventy eighty ninety"
NUMBER_WORDS = {word: value for value, word in enumerate(_SMALL.split())}
for _tens, _word in enumerate(_TENS.split(), 2):
    NUMBER_WORDS[_word] = 10 * _tens
    NUMBER_WORDS |= {f"{_word}-{unit}": 10 * _tens + n for n, unit in enumerate(_SMALL.split()[1:10], 1)}


def drop_thousands_marks(text: str) -> str:
    return THOUSANDS.sub(lambda number: number[0].replace(",", ""), text)


def numeral_value(numeral: re.Match[str]) -> Fraction | None:
    """The value of a match of `NUMERAL`; None for a zero denominator or digits that go on with no period."""
    if numeral["integer"]:
        whole, top, bottom = map(int, numeral.group("integer", "top", "bottom"))
        if not bottom:
            return None
        return whole + Fraction(top, bottom) if top < bottom else whole * Fraction(top, bottom)
    if period := numeral["barred"] or numeral["bracketed"] or re.sub(r"\D", "", numeral["dotted"] or ""):
        return _repeating(numeral["whole"], numeral["fixed"], period)
    if numeral["goes_on"]:
        whole_digits, decimals = numeral["decimal"].split(".")
        cycle = re.fullmatch(r"(\d{0,8}?)(?:(\d)\2{2,}|(\d{2,20}?)\3+)", decimals)
        return _repeating(whole_digits, cycle[1], cycle[2] or cycle[3]) if cycle else None
    return Fraction(numeral[0])


def plain_number(text: str) -> Fraction | None:
    """The value of tidy text that is one signed numeral or one fraction of integers, else None."""
    sign = -1 if text.startswith("-") else 1
    text = drop_thousands_marks(text[text.startswith(("-", "+")) :].strip())
    if quotient := _QUOTIENT.fullmatch(text):
        top, bottom = (int(part) for part in quotient.groups() if part)
        return sign * Fraction(top, bottom) if bottom else None
    numeral = NUMERAL.fullmatch(text)
    value = numeral_value(numeral) if numeral else None
    return None if value is None else sign * value


def _repeating(whole: str, fixed: str, period: str) -> Fraction:
    tail = Fraction(int(period), 10 ** len(period) - 1)
    return int(whole or 0) + (int(fixed or 0) + tail) / 10 ** len(fixed)
