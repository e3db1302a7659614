"""Numbers and units as people write them, read exactly and without sympy."""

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


_SPELLINGS = {
    "mm": "millimeter millimetre", "cm": "centimeter centimetre", "m": "meter metre",
    "km": "kilometer kilometre", "in": "inch inches", "ft": "foot feet", "yd": "yard", "mi": "mile",
    "acre": "", "newton": "", "joule": "", "watt": "", "volt": "",
    "mg": "milligram", "gm": "gram", "kg": "kilogram", "oz": "ounce", "lb": "pound", "ton": "",
    "ml": "milliliter millilitre", "liter": "litre", "gal": "gallon", "cup": "", "quart": "", "pint": "",
    "sec": "second", "min": "minute", "hr": "hour", "day": "", "week": "", "month": "", "yr": "year",
    "dollar": "usd", "cent": "", "euro": "", "yen": "", "deg": "degree", "rad": "radian", "percent": "",
}  # fmt: skip
MEASURES: dict[str, tuple[str, ...]] = {
    spelling + plural: (unit,)
    for unit, others in _SPELLINGS.items()
    for spelling in (unit, *others.split())
    for plural in ("", "s")
    if spelling + plural != "ms"
} | {"mph": ("mi", "hr"), "kph": ("km", "hr"), "cc": ("cm", "^3")}
SCALES = {"dozen": 12, "hundred": 100, "thousand": 1000, "million": 10**6, "billion": 10**9}
SCALES["trillion"] = 10**12
_POWERS = dict.fromkeys(("sq", "square", "squared", "^{2}"), "^2")
_POWERS |= dict.fromkeys(("cubic", "cubed", "^{3}"), "^3")
_PER = {"s": ("sec",), "h": ("hr",)}
_SIGNS = {r"\$": "dollar", "€": "euro", "£": "lb", "¥": "yen", "¢": "cent"}
_TRIGONOMETRY = re.compile(r"\\(?:sin|cos|tan|cot|sec|csc)")
_TAIL = re.compile(r"(?<![\\a-zA-Z])(?:[a-zA-Z]+(?:\^\{[23]\}|\.)?(?:[ /-]+|$))+$")
PARTS = "halves|thirds|(?:four|fif|six|seven|eigh|nin|ten|hundred|thousand)ths"
# After a number, these words change it, doubt it or deny it.
_NOT_A_UNIT = re.compile(
    r"\b(?:or|not|no|plus|minus|over|divided|than|least|most|maybe|perhaps|wrong|incorrect|factorial|root"
    rf"|half|{PARTS}|negative|times \w+|and (?:up|above|below))\b|^(?:squared|cubed)",
    re.I,
)
_SHORT_WORD = re.compile("no|on|up|of|to|is|an|by|at|or|so|we|it|be|as|if")


def is_word(letters: str) -> bool:
    """Whether a run of letters is a word, as "east" is, rather than variables, as "xy" and "abc" are."""
    lower = letters.lower()
    if len(lower) < 3:
        return bool(_SHORT_WORD.fullmatch(lower))
    neighbours = len(set(lower)) == len(lower) == ord(max(lower)) - ord(min(lower)) + 1
    coefficients = re.fullmatch("[abc]+[xyz]+", lower)
    return bool(re.search("[aeiou]|[a-w]{2}y", lower)) and not neighbours and not coefficients


def split_unit(text: str) -> tuple[str, frozenset[str]]:
    """Tidy text without its unit, and the measures that the unit names: none for a noun such as "ways"."""
    if residue := re.fullmatch(r"(.+?) (mod \d+)", text):
        return residue[1].strip(), frozenset([residue[2]])
    text, tail = _split_tail(text)
    words = re.findall(r"[a-z]+|\^\{\d\}", tail.lower())
    while words and words[0] in SCALES:
        text = rf"({text})\cdot {SCALES[words.pop(0)]}"
    measures = {unit for word in words for unit in MEASURES.get(word) or _PER.get(word, ())}
    if measures:
        measures |= {_POWERS[word] for word in words if word in _POWERS}
    for sign, unit in _SIGNS.items():
        if sign in text:
            text, measures = text.replace(sign, ""), measures | {unit}
    if text.endswith("%") and text.count("%") == 1:
        text, measures = text[:-1], {"percent"}
    if "°" in text and not _TRIGONOMETRY.search(text):
        text, measures = re.sub(r"°(?: ?[CF]$)?", "", text), measures | {"deg"}
    return re.sub(r"(?<=\d)(?:st|nd|rd|th)$", "", text.strip()), frozenset(measures)


def _split_tail(text: str) -> tuple[str, str]:
    """Part `text` before the words that end it, if they are a unit."""
    text = re.sub(r"(?<=\d) \\sec$", " sec", text)
    if (tail := _TAIL.search(text, max(0, len(text) - 80))) is None or _NOT_A_UNIT.search(tail[0]):
        return text, ""
    for word in re.finditer("[a-zA-Z]+", tail[0]):
        start = tail.start() + word.start()
        number = text[:start].rstrip()
        if number and number[-1] not in "+-/" and _starts_unit(word[0], number, spaced=len(number) < start):
            return number, text[start:]
    return text, ""


def _starts_unit(word: str, number: str, spaced: bool) -> bool:
    if number.endswith(r"\cdot") or word.lower() in NUMBER_WORDS:
        return False
    if word == "m":
        return spaced and not re.search(r"(?<![\\a-zA-Z])[a-zA-Z]|.[-+]", number)
    return word.lower() in MEASURES or word.lower() in _POWERS or (spaced and is_word(word))
