"""The filler text around a needle, and where a number of tokens ends in it."""

import re
from bisect import bisect_right
from collections.abc import Iterable
from itertools import chain
from operator import itemgetter
from pathlib import Path

from dope_bench import assets, files
from dope_bench.errors import DopeError
from dope_bench.prompts.tokens import Tokens, digest

_BLOCK = 512  # characters measured at a time
_LOOK_BACK = 64  # characters before a block that may merge with its first token
_SENTENCE_REACH = 128  # tokens that a needle may move back to reach a sentence end
_WORD_REACH = 32  # characters that it moves back to a gap between words, failing that
# The essays often lack the space between paragraphs ("accelerating.We wouldn't").
_SENTENCE_END = re.compile(r"""[.!?…]["')\]”’]*(?=\s|[A-Z][a-z ])|[。！？।؟][”’」』）]*""")
_TITLES = (
    "Mr Mrs Ms Mx Messrs Mme Mlle Dr Drs Prof Rev Fr Hon Pres Gov Sen Rep Gen Col Maj Capt Cpt Cmdr Lt Lieut "
    "Sgt Cpl Pvt Adm Insp Det Supt St Ste Mt Jr Sr Sra Srta Dra Dott Sig Hr"
).replace(" ", "|")
# Ends in an initial, a title, or the like of "e.g." and "vs.".
_UNFINISHED = re.compile(
    rf"(?<!\w)(?<!\w['’])(?:[A-ZÀ-ÞĀ-ŽΑ-ΩЁА-Я]|{_TITLES}|{_TITLES.upper()}|(?<=\.)[a-z]|mrs?|dr|vs?|cf)\.$"
)
_LONGEST_TITLE = 8


class _Essays(str):
    """The default haystack. Any full stop in it may end a sentence, since stored runs have those prompts."""


def read_haystack(source: str | None) -> str:
    """The prose of a file, a folder or the default essays, each run of whitespace as one space."""
    path = assets.default_haystack() if source is None else Path(source).expanduser()
    found = files.files_under(path, (".txt", ".md")) if path.is_dir() else [path]
    found = found or files.files_under(path, files.JSON_SUFFIXES)
    if sum(file.stat().st_size for file in found if file.exists()) > files.MAX_FILE_BYTES:
        raise DopeError(f"The haystack {path} is over {files.MAX_FILE_BYTES // 2**20} MiB. Use a part of it.")
    text = re.sub(r"\s{2,}|[^\S ]", " ", " ".join(map(files.read_prose, found))).strip()
    if not text:
        raise DopeError(
            f"The haystack {path} holds no text. Name a text or JSON file, or a folder of .txt or .md files."
        )
    return _Essays(text) if source is None else text


def rotated(text: str, *seed: object) -> str:
    """`text` begun at a sentence that `seed` picks, wrapping round at its end."""
    start = next_sentence(text, int(digest("haystack", *seed), 16) % len(text), type(text) is _Essays)
    return type(text)(f"{text[start:].strip()} {text[:start].strip()}".strip())


def next_sentence(text: str, start: int, essays: bool) -> int:
    """The character at which the next sentence begins, if one is near, or else the next word."""
    ends = (end.end() for end in _SENTENCE_END.finditer(text, start, start + 2000))
    end = next((end for end in ends if essays or not _splits_name(text, end)), None)
    return end or text.find(" ", start) + 1 or start


def _splits_name(text: str, place: int) -> bool:
    return bool(_UNFINISHED.search(text, max(0, place - _LONGEST_TITLE), place))


class Haystack:
    """A text repeated without end, tokenised only where it is asked about.

    It is measured block by block, which needs no offset mapping and so suits every kind of tokenizer.
    Tokens are counted from the character `start`; stretches that overlap share their measurements.
    """

    def __init__(self, text: str, tokens: Tokens) -> None:
        self.tokens, self.essays = tokens, type(text) is _Essays
        self.source = self.text = tokens.as_text(text)
        self._blocks: dict[int, tuple[int, int]] = {}
        self._positions: dict[tuple[int, int], int] = {}

    def position(self, count: int, start: int = 0) -> int:
        """The character at which `count` tokens end."""
        if (count, start) not in self._positions:
            block, inside = divmod(start, _BLOCK)
            wanted = count + (self._added(block, inside) if inside else 0)
            while wanted >= (size := self._measured(block)[1]):
                block, wanted = block + 1, wanted - size
            fitting = bisect_right(range(1, _BLOCK), wanted, key=lambda size: self._added(block, size))
            self._positions[count, start] = max(start, block * _BLOCK + fitting)
        return self._positions[count, start]

    def word_end(self, count: int, start: int = 0) -> int:
        """As `position`, but not inside a word, in a script that has gaps between them."""
        position = self.position(count, start)
        gap = self.text.rfind(" ", max(start, position - _WORD_REACH), position + 1)
        return gap if gap > start else position

    def sentence_end(self, count: int, start: int = 0) -> int:
        """As `position`, moved back to the end of a sentence if one is near, or else of a word."""
        if count == 0:
            return start
        position, reach = self.position(count, start), self.position(max(0, count - _SENTENCE_REACH), start)
        nearby = _SENTENCE_END.finditer(self.text, reach, position + 2)
        ends = [end.end() for end in nearby if end.end() <= position]
        gaps = (at for at in range(position, reach, -1) if self.text[at] == " ")
        places = chain(reversed(ends), [self.word_end(count, start)], gaps, [reach])
        return next(at for at in places if self.essays or at == reach or not _splits_name(self.text, at))

    def leading_to(self, count: int, end: int) -> tuple[int, int]:
        """The start and end of about `count` tokens that stop at `end`, or at that place in a repetition."""
        period = len(self.source) + 1
        end += max(0, -((end - self.position(count + _SENTENCE_REACH)) // period)) * period
        block, inside = divmod(end, _BLOCK)
        surplus = self._added(block, inside) - count
        while surplus < 0:
            block -= 1
            surplus += self._measured(block)[1]
        start = self.position(surplus, block * _BLOCK)
        return max(start, self.text.find(" ", start, start + _WORD_REACH)), end

    def filled(self, start: int, end: int, size: int, facts: Iterable[tuple[float, str]]) -> str:
        """A stretch of `size` tokens with each fact at its percent of it, moved back to a sentence end."""
        parts, left = [], start
        for depth, fact in sorted(facts, key=itemgetter(0)):
            right = max(left, min(self.sentence_end(int(size * depth / 100), start), end))
            parts += [self.text[left:right].strip(), fact]
            left = right
        return " ".join(filter(None, [*parts, self.text[left:end].strip()]))

    def _measured(self, block: int) -> tuple[int, int]:
        """The tokens of the text just before a block, and those that the block adds to it."""
        if block not in self._blocks:
            while len(self.text) < (block + 2) * _BLOCK:
                self.text = f"{self.text} {self.text}"
            before = self._count(block, 0)
            self._blocks[block] = before, max(1, self._count(block, _BLOCK) - before)
        return self._blocks[block]

    def _added(self, block: int, size: int) -> int:
        """The tokens that a block's first `size` characters add."""
        before = self._measured(block)[0]
        return self._count(block, size) - before

    def _count(self, block: int, size: int) -> int:
        return self.tokens.count(self.text[max(0, block * _BLOCK - _LOOK_BACK) : block * _BLOCK + size])
