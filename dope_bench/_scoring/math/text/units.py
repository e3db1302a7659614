"""Telling a quantity's number from its unit, and a word from a product of variables."""

import re

from dope_bench._scoring.math.text.numerals import NUMBER_WORDS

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
SCALES = {
    "dozen": 12,
    "hundred": 100,
    "thousand": 10**3,
    "million": 10**6,
    "billion": 10**9,
    "trillion": 10**12,
}
_POWERS = {
    "sq": "^2",
    "square": "^2",
    "squared": "^2",
    "^{2}": "^2",
    "cubic": "^3",
    "cubed": "^3",
    "^{3}": "^3",
}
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
_SHORT_WORDS = {
    "no",
    "on",
    "up",
    "of",
    "to",
    "is",
    "an",
    "by",
    "at",
    "or",
    "so",
    "we",
    "it",
    "be",
    "as",
    "if",
}


def is_word(letters: str) -> bool:
    """Whether a run of letters is a word, as "east" is, rather than variables, as "xy" and "abc" are."""
    lower = letters.lower()
    if len(lower) < 3:
        return lower in _SHORT_WORDS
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
