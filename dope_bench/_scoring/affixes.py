"""Small words that some languages write onto their neighbours, so that "is 7392" becomes one word.

English has no rule here: "kites" is not "kite".
"""

import re

_HANGUL = "가-힣"
# Scripts whose languages stack endings freely: Armenian, Bengali, Odia to Sinhala, Georgian and Ethiopic.
_SUFFIXING = "\u0531-\u058f\u0980-\u09ff\u0b00-\u0dff\u10a0-\u10ff\u1200-\u137f"
# Any letter or mark of a script after Latin and Greek, which units such as "5μm" use.
_OTHER = "\u0400-\u1dff\u2c00-\ud7ff"
_LATIN = "0-9a-zà-ɏ"

_PARTICLES = "은|는|이|가|을|를|의|에|서|게|께|한테|으로|로|와|과|랑|도|만|뿐|부터|까지|처럼|보다|나|들|님|씨"
_COPULAS = "입니|이었|이에|이라|이다|이며|이고|이야|이죠|이지|였|예요|라고|라는|합니|했|해요|한다|하는"

# A pattern that the stem must match, and what may stand before it and after it.
_RULES = [
    (re.compile(stem), re.compile(before), re.compile(after))
    for stem, before, after in (
        # Another script begins, so another word does.
        (f"[{_LATIN}].*", f"[{_OTHER}]*", ""),
        (f".*[{_LATIN}]", "", f"[{_OTHER}]*"),
        (f"[{_LATIN}.]+", f"[{_OTHER}]*", f"[{_OTHER}]*"),
        # Korean particles, and forms of "to be" and "to do".
        (f".*[{_HANGUL}]", "", f"(?:{_PARTICLES})*(?:(?:{_COPULAS})[{_HANGUL}]*|[다요야임인일죠])?"),
        (f".{{2,}}[{_SUFFIXING}]", "", f"[{_SUFFIXING}]*"),
        # The conjunctions, prepositions and article of Arabic and of Hebrew.
        ("[\u0621-\u06ff].{2,}", "[وف]?(?:[بك]?ال|لل|[بكل])?", ""),
        ("[א-ת].{2,}", "ו?ש?[בכלמ]?ה?", ""),
        # The Turkish "is".
        (f"[{_LATIN}]{{3,}}", "", "[dt][iıuü]r"),
    )
]
# Turkish sets off an ending from a name or a number with an apostrophe. English contractions are not endings.
_MARKED_ENDING = re.compile(
    r"\b(\d+|[A-ZÇĞİÖŞÜ]\w+)['’](?!(?:[dmnst]|ll|re|ve|em|er|th)\b)[a-zçğıöşü]+\b(?!['’])"
)


def is_form_of(word: str, stem: str) -> bool:
    """Whether `word` is `stem`, alone or with what its language attaches. Both are in lower case."""
    before, found, after = word.partition(stem)
    if not found or word == stem:
        return bool(found)
    return any(a.fullmatch(stem) and b.fullmatch(before) and c.fullmatch(after) for a, b, c in _RULES)


def without_marked_endings(text: str) -> str:
    """`text` with "İzmir'de" as "İzmir"."""
    return _MARKED_ENDING.sub(r"\1", text)
