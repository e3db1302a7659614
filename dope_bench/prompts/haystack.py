"""The filler text around a needle, and where a number of tokens ends in it."""

import re
from bisect import bisect_right
from pathlib import Path

from dope_bench import textfiles
from dope_bench.errors import DopeError
from dope_bench.prompts.ordering import digest
from dope_bench.prompts.tokens import Tokens

_SUFFIXES = (".txt", ".md")
_BLOCK = 512  # characters measured at a time
_LOOK_BACK = 64  # characters before a block that may merge with its first token
_SENTENCE_REACH = 128  # tokens that a needle may move back to reach a sentence end
_WORD_REACH = 32  # characters that it moves back to a gap between words, failing that
# The essays often lack the space between paragraphs ("accelerating.We wouldn't").
_SENTENCE_END = re.compile(r"""[.!?…]["')\]”’]*(?=\s|[A-Z][a-z ])|[。！？।؟][”’」』）]*""")


def read_haystack(source: str | None) -> str:
    """The prose of a file, a folder or the default essays, each run of whitespace as one space."""
    if source is None:
        from dope_bench.assets import default_haystack

        path = default_haystack()
    else:
        path = Path(source).expanduser()
    files = textfiles.files_under(path, _SUFFIXES) if path.is_dir() else [path]
    if sum(file.stat().st_size for file in files if file.exists()) > textfiles.MAX_FILE_BYTES:
        raise DopeError(
            f"The haystack {path} is over the {textfiles.MAX_FILE_BYTES // 2**20} MiB limit. Use a part."
        )
    text = re.sub(r"\s{2,}|[^\S ]", " ", " ".join(map(textfiles.read_text, files))).strip()
    if not text:
        raise DopeError(
            f"The haystack {path} holds no text. Name a text file, or a folder of .txt or .md files."
        )
    return text


def rotated(text: str, *seed: object) -> str:
    """`text` begun at a sentence that `seed` picks, wrapping round at its end."""
    start = int(digest("haystack", *seed), 16) % len(text)
    if end := _SENTENCE_END.search(text, start, start + 2000) or re.compile(" ").search(text, start):
        start = end.end()
    return f"{text[start:].strip()} {text[:start].strip()}".strip()


class Haystack:
    """A text repeated without end, tokenised only as far as it is asked about.

    It is measured block by block, which needs no offset mapping and so suits every kind of tokenizer.
    """

    def __init__(self, text: str, tokens: Tokens) -> None:
        self.tokens = tokens
        self.source = self.text = tokens.as_text(text)
        self._totals = [0]  # tokens before each block

    def position(self, count: int) -> int:
        """The number of characters that the first `count` tokens span."""
        while self._totals[-1] <= count:
            self._measure_block()
        block = bisect_right(self._totals, count) - 1
        start, wanted = block * _BLOCK, count - self._totals[block]
        fitting = bisect_right(range(1, _BLOCK), wanted, key=lambda size: self._added(start, start + size))
        return start + fitting

    def word_end(self, count: int) -> int:
        """As `position`, but not inside a word, in a script that has gaps between them."""
        position = self.position(count)
        gap = self.text.rfind(" ", max(0, position - _WORD_REACH), position + 1)
        return gap if gap > 0 else position

    def sentence_end(self, count: int) -> int:
        """As `position`, moved back to the end of a sentence if one is near, or else of a word."""
        if count == 0:
            return 0
        position = self.position(count)
        nearby = _SENTENCE_END.finditer(
            self.text, self.position(max(0, count - _SENTENCE_REACH)), position + 2
        )
        return max((end.end() for end in nearby if end.end() <= position), default=self.word_end(count))

    def _measure_block(self) -> None:
        start = (len(self._totals) - 1) * _BLOCK
        while len(self.text) < start + 2 * _BLOCK:
            self.text = f"{self.text} {self.text}"
        self._totals.append(self._totals[-1] + max(1, self._added(start, start + _BLOCK)))

    def _added(self, start: int, stop: int) -> int:
        """The tokens that text[start:stop] adds to the text before it."""
        lead = max(0, start - _LOOK_BACK)
        return self.tokens.count(self.text[lead:stop]) - self.tokens.count(self.text[lead:start])
