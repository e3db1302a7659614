"""Tokenising many prompts that differ only near their ends, without reading their common part each time."""

from bisect import bisect_left
from collections.abc import Callable, Sequence

Encode = Callable[[str], list[int]]

_OVERLAP = 1024  # characters before two texts part that are read again
_LEAST_AGREED = 64  # tokens


class SharingEncoder:
    """Gives the ids that `whole` would. `piece` tokenises text from inside a prompt, and so adds no BOS.

    The ids of the previous text are kept up to a point shortly before the two part. That point must lie
    well inside a run of tokens on which the previous text and both of the endings agree. Otherwise, and
    where little would be saved, the text is read whole.
    """

    def __init__(self, whole: Encode, piece: Encode) -> None:
        self._whole, self._piece = whole, piece
        self._text, self._ids = "", list[int]()

    def __call__(self, text: str) -> list[int]:
        if text != self._text or not text:
            self._text, self._ids = text, self._spliced(text) or self._whole(text)
        return list(self._ids)

    def _spliced(self, text: str) -> list[int] | None:
        cut = _common(self._text, text) - _OVERLAP
        if len(self._text) + len(text) - 2 * cut > cut:
            return None
        before, after = self._piece(self._text[cut:]), self._piece(text[cut:])
        agreed = _common(before, after)
        settled = before[agreed // 4 :]  # The first tokens of a piece lack the text before them.
        if agreed < _LEAST_AGREED or self._ids[-len(settled) :] != settled:
            return None
        return self._ids[: len(self._ids) - len(before) + agreed // 2] + after[agreed // 2 :]


def _common(a: Sequence[object], b: Sequence[object]) -> int:
    """The length of their common beginning."""
    return bisect_left(range(1, min(len(a), len(b)) + 1), True, key=lambda size: a[:size] != b[:size])
