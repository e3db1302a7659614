"""Word recall and exact match. Some languages may attach small words to a word, but English may not."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from typing import Any

from dope_bench.errors import DopeError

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

# Scripts written without spaces, and how many of their characters make a match more than chance.
# A Han character needs one neighbour, which may be a kana.
_RUNS = {
    "\u3005-\u3007\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\U00020000-\U000323af": 1.5,  # Han
    "\u3040-\u30ff": 3,  # kana
    "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff": 5,  # Thai, Lao, Myanmar and Khmer, whose marks count too
}
_UNSPACED = "".join(_RUNS)
_WORD = re.compile(rf"[{_UNSPACED}]|[^\s{_UNSPACED}]+")
_STRETCH = re.compile(rf"[{_UNSPACED}]+|[^\s{_UNSPACED}]+")
# Marks that sit inside one word: the apostrophe of "o'clock" and the comma of "1,200".
_JOINER = re.compile(r"(?<=\w)['\u2019\u02bc](?=\w)|(?<=\d),(?=\d{3}(?!\d))")
# A number that has one of these is not one that lacks it, though it holds the bare number.
_UNITS = "$€£¥₹₩₽¢%‰<>≤≥"
_SPELLED = {"percent": "%", "per cent": "%", "dollar": "$", "euro": "€", "pound": "£"}
_NUMBER_START = rf"(?<![^\W_{_UNSPACED}])(?<![-–.)\]%°])(?<!\d\w)"  # not within "1990-95" or "COVID-19"
# One spelling for a number: a zero before its point, "−" as its sign, and its unit in front.
_RESPELLINGS: list[tuple[str, Any]] = [
    (rf"{_NUMBER_START}\.(?=\d)|(?<=[-–])(?<!\.-)\.(?=\d)", "0."),
    (rf"{_NUMBER_START}[-–]([{_UNITS}]?)(?=\d)", r" \1−"),
    (
        rf"(?<![\w.−{_UNITS}])(−?\d[\d.]*+)( [mb]illion)? ?(?:([%‰€£¢₽])(?! ?\d)|({'|'.join(_SPELLED)})s?\b)",
        lambda number: f"{number[3] or _SPELLED[number[4]]}{number[1]}{number[2] or ''}",
    ),
    (rf"([{_UNITS}]) ?(?=−?\d)", r" \1"),
    (r"(?<=\+\+)(?=\d)", " "),  # "C++17"
]
# The punctuation that belongs to a word, as in "−0.5", "$5", "C++", "F#" and "AB−".
_IN_WORD = re.compile(
    rf"((?<=\d)\.(?=\d)|−|[{_UNITS}](?=−?\d)|(?<=[^\W_{_UNSPACED}])(?:\+\+|♭|[+#](?![^\W{_UNSPACED}]|#)))"
)
_GRADE = re.compile(r"(?<![\w-])([A-Z]{1,2})-(?![\w-])")
_ARTICLE = r"""(?<![^\s"'“‘(\[*:])(?i:the|an|a)\s+(?=[^\s,.;:)])"""


def words(text: str) -> list[str]:
    """The words of `text`, without case or punctuation. Accents count, as do a word's signs and symbols.

    In a script written without spaces, each character is a word.
    """
    return _WORD.findall(_plain(text))


def word_recall(reply: str, answer: str) -> float:
    """The share of the answer's words in the reply. A word that the answer repeats is needed as often."""
    if exact_match(reply, answer):
        return 1.0
    wanted, said = words(answer), words(reply)
    # An ASCII word may carry an affix only in a whole answer, so garbled text earns English nothing.
    foreign = [word for word in wanted if not word.isascii()]
    stems = Counter(
        w if w in wanted else next((s for s in foreign if _holds(w, s)), w.lstrip(_UNITS)) for w in said
    )
    return (Counter(_creditable(answer, said)) & stems).total() / len(wanted)


def exact_match(reply: str, answer: str) -> bool:
    """Whether the reply holds all the answer's words, whole, in order and with nothing between them."""
    wanted = _answer_words(answer)
    return any(
        all(map(_holds, said[start : start + len(wanted)], wanted))
        for said in (words(reply), words(_MARKED_ENDING.sub(r"\1", reply)))
        for start in range(len(said) - len(wanted) + 1)
    )


def opens_with(reply: str, answer: str) -> bool:
    """Whether the reply's first words are the answer's."""
    wanted = _answer_words(answer)
    said = words(reply)[: len(wanted)]
    return wanted in (said, [word.lstrip(_UNITS) for word in said])


def word_f1(reply: str, answer: str) -> float:
    """The harmonic mean of `word_recall` and of the share of the reply's words that earned it."""
    wanted = len(_answer_words(answer))
    found = word_recall(reply, answer) * wanted
    return 2 * found / (wanted + max(len(words(reply)), found))


def without_articles(text: str, answer: str) -> str:
    """`text` less its English articles. The letter of an `answer` such as "vitamin A" is none."""
    letters = [f"(?i:{found})" for found in re.findall(r"\b\w+ (?:A\b|a$)", answer)]
    letters += ["A"] * (words(answer) == ["a"])
    bare = re.sub(rf"(\b(?:{'|'.join(letters) or '(?!)'})\b)|{_ARTICLE}", r"\1", text)
    return bare if words(bare) else text


def may_hide_in_a_word(text: str) -> bool:
    """Whether `text` is so short, in a script without spaces, that it may be a piece of a longer word."""
    weights = [_weight(word) for word in words(text)]
    return all(weights) and sum(weights) < 1.5


def _creditable(answer: str, said: list[str]) -> Iterator[str]:
    """The answer's words, less those characters of an unspaced script that the reply has only by chance.

    A character counts if it lies in a run that the reply has too: a long enough one, or a whole stretch.
    """
    reply = f" {' '.join(said)} "
    for stretch in _STRETCH.findall(_plain(answer)):
        if not _weight(stretch[0]):
            yield stretch
            continue
        shared: set[int] = set()
        for start in range(len(stretch)):
            stop = start
            while stop < len(stretch) and f" {' '.join(stretch[start : stop + 1])} " in reply:
                stop += 1
            if stop - start == len(stretch) or sum(map(_weight, stretch[start:stop])) > 0.99:
                shared.update(range(start, stop))
        yield from (stretch[index] for index in shared)


def _weight(word: str) -> float:
    """A character's share of a run that is long enough; 0 outside the unspaced scripts."""
    return next((1 / run for script, run in _RUNS.items() if re.match(f"[{script}]", word)), 0)


def _plain(text: str) -> str:
    graded = _GRADE.sub(r"\1−", unicodedata.normalize("NFKC", text).replace("−", "-"))
    folded = _JOINER.sub("", unicodedata.normalize("NFKC", graded.casefold()))
    for pattern, spelling in _RESPELLINGS:
        folded = re.sub(pattern, spelling, folded)
    pieces = _IN_WORD.split(folded.replace("♯", "#"))
    return "".join(piece if n % 2 else "".join(map(_kept, piece)) for n, piece in enumerate(pieces))


def _is_form_of(word: str, stem: str) -> bool:
    """Whether `word` is `stem`, alone or with what its language attaches. Both are in lower case."""
    before, found, after = word.partition(stem)
    if not found or word == stem:
        return bool(found)
    return any(a.fullmatch(stem) and b.fullmatch(before) and c.fullmatch(after) for a, b, c in _RULES)


def _holds(word: str, wanted: str) -> bool:
    return _is_form_of(word, wanted) or _is_form_of(word.lstrip(_UNITS), wanted)


def _kept(character: str) -> str:
    category = unicodedata.category(character)
    if category == "Cf":  # soft hyphens and joiners are invisible; only the zero-width space parts words
        return " " if character == "\u200b" else ""
    return character if category[0] in "LMN" else " "


def _answer_words(answer: str) -> list[str]:
    found = words(answer)
    if not found:
        raise DopeError(f"The answer {answer!r} has no words to score. Give it a letter or a digit.")
    return found
