"""Word recall and exact match, for needle tasks."""

import re
import unicodedata
from collections import Counter

from dope_bench.errors import DopeError

# Scripts written without spaces (Thai, Lao, Myanmar, Khmer, kana, Han): each character counts as a word.
_UNSPACED = (
    "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005-\u3007\u3040-\u30ff"
    "\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\U00020000-\U000323af"
)
_WORD = re.compile(rf"[{_UNSPACED}]|[^\s{_UNSPACED}]+")
# Marks that sit inside one word: the apostrophe of "o'clock" and the comma of "1,200".
_JOINER = re.compile(r"(?<=\w)['\u2019\u02bc](?=\w)|(?<=\d),(?=\d{3}(?!\d))")
_DECIMAL_POINT = re.compile(r"(?<=\d)\.(?=\d)")


def words(text: str) -> list[str]:
    """The words of `text`, without case or punctuation. Accents count, however they are encoded."""
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())
    pieces = _DECIMAL_POINT.split(_JOINER.sub("", folded))
    return _WORD.findall(".".join("".join(map(_kept, piece)) for piece in pieces))


def word_recall(reply: str, answer: str) -> float:
    """The share of the answer's words in the reply. A word that the answer repeats is needed as often."""
    wanted = Counter(_answer_words(answer))
    return (wanted & Counter(words(reply))).total() / wanted.total()


def exact_match(reply: str, answer: str) -> bool:
    """Whether the reply holds all the answer's words, whole, in order and with nothing between them."""
    return f" {' '.join(_answer_words(answer))} " in f" {' '.join(words(reply))} "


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
