"""What prompts need from a tokenizer, and the hashes that stand in for random numbers."""

import hashlib
import json
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from difflib import get_close_matches
from functools import cached_property
from itertools import takewhile
from typing import Any, TypeVar

from dope_bench.errors import DopeError

Item = TypeVar("Item")

TEMPLATE_TOKENS = 64  # kept free in a prompt for a BOS, a chat template and tokens that merge at a seam
_OVERLAP = 1024  # characters before two texts differ that `SharingEncoder` tokenises again
_LEAST_AGREED = 64  # tokens of those that must come out the same
_END_OF_TEXT = "<|endoftext|>"
_PROBE = (
    "The quick brown fox didn't jump; THEY'RE internationalization's 1234567 3.14159 problems.\n\n"
    "  def f(x):\n\treturn x**2  # $\\frac{a}{b} \\boxed{42}$\r\n"
    "naïve cafe\u0301 ﬁne Ｗide — “quoted” Привет, мир. 你好，世界。こんにちは 🙂   end "
)


def digest(*parts: object) -> str:
    """A hex digest of these values."""
    return hashlib.sha256("\x1f".join(map(str, parts)).encode()).hexdigest()


def shuffled(items: Iterable[Item], *seed: object) -> list[Item]:
    """`items` in the order that `seed` picks, whatever the machine, the Python version or their own order."""
    return sorted(items, key=lambda item: digest(*seed, item))


def tokenizer_fingerprint(tokenizer: Any) -> str:
    """Equal for two tokenizers that split text alike, wherever they were loaded from.

    Added tokens are left out, as is whether a BOS is added: backends change both as they load.
    """
    added = set(_added_tokens(tokenizer))
    vocabulary = sorted((i, piece) for piece, i in tokenizer.get_vocab().items() if i not in added)
    # A tokenizer that wraps tiktoken may list its pieces as bytes.
    return digest(json.dumps(vocabulary, default=repr), Tokens(tokenizer).encode(_PROBE))[:16]


def _added_tokens(tokenizer: Any) -> dict[int, Any]:
    try:
        added = getattr(tokenizer, "added_tokens_decoder", None)
    except NotImplementedError:
        return {}
    return added if isinstance(added, dict) else {}  # the mistral-common backend has none to list


class Tokens:
    """A transformers tokenizer, seen as a measure of text. Prompts keep `template_tokens` free."""

    def __init__(self, tokenizer: Any, template_tokens: int = TEMPLATE_TOKENS) -> None:
        self.tokenizer, self.template_tokens = tokenizer, template_tokens

    def encode(self, text: str) -> list[int]:
        """The ids of `text` alone, with no BOS added."""
        return list(self.tokenizer.encode(text, add_special_tokens=False, verbose=False))

    def count(self, text: str) -> int:
        return len(self.encode(text))

    def leading_ids(self) -> list[int]:
        """The BOS, if this tokenizer puts one before a text."""
        bos = self.tokenizer.bos_token_id
        return [bos] if list(self.tokenizer.encode("a"))[:1] == [bos] else []

    @cached_property
    def trailing_ids(self) -> list[int]:
        """What this tokenizer puts after a text, as one saved with `add_eos_token=True` does."""
        ids, last = list(self.tokenizer.encode("a")), self.encode("a")[-1:]
        return list(takewhile(lambda found: [found] != last, reversed(ids)))[::-1] if last else []

    @cached_property
    def fingerprint(self) -> str:
        return tokenizer_fingerprint(self.tokenizer)

    @cached_property
    def _special(self) -> list[str]:
        added = {token.content for token in _added_tokens(self.tokenizer).values() if token.special}
        return sorted(token for token in added | set(self.tokenizer.all_special_tokens) if token.strip())

    def as_text(self, text: str) -> str:
        """`text` with each special token's name broken by a space: `<s>` becomes `< s>`.

        Backends get strings and would turn the name into its id, so the string itself must change.
        """
        present = set(text)
        for name in self._special:
            if name[0] in present and name in text:
                text = text.replace(name, f"{name[0]} {name[1:]}" if len(name) > 1 else "\ufffd")
        return text

    def sink_candidates(self) -> list[str]:
        """Every special token, those that are likeliest to be attention sinks first."""
        rest = sorted(self._special, key=self.tokenizer.convert_tokens_to_ids)
        return list(dict.fromkeys([*self._openers(), *rest]))

    def sink_token(self, named: str | None = None) -> str:
        """`named`, which must be special, or else the likeliest sink. Empty if there is none."""
        if named is not None and named not in self._special:
            nearest = get_close_matches(named, self._special, n=6, cutoff=0)
            raise DopeError(
                f"sink_token={named} is not a special token of this tokenizer. "
                f"The nearest that are: {', '.join(nearest) or 'none'}."
            )
        return named or next(iter(self._openers()), "")

    def sinks(self, count: int, name: str) -> str:
        """Text that becomes exactly `count` ids of the special token `name`."""
        ids = self.encode(f"end.{name * count} Next")
        if not name or ids.count(self.tokenizer.convert_tokens_to_ids(name)) != count:
            raise DopeError(
                f"This tokenizer has no {name or 'BOS or EOS'} that a prompt can spell, as noisy tasks need. "
                "Name another special token with sink_token, or set bos_token in the tokenizer."
            )
        return name * count

    def _openers(self) -> list[str]:
        """The tokens that may have opened documents in pre-training, the likeliest first.

        A BOS that the tokenizer does not add, and an EOS, are often a chat model's turn markers instead.
        """
        bos, eos = self.tokenizer.bos_token, self.tokenizer.eos_token
        names = [self.leading_ids() and bos, _END_OF_TEXT in self._special and _END_OF_TEXT, bos, eos]
        return [str(name) for name in names if name]


class SharingEncoder:
    """Gives the ids that `whole` would, without tokenising again what a text shares with the one before it.

    `piece` tokenises text from inside a prompt, and so adds no BOS. The previous ids are kept up to a point
    well inside a run of tokens on which both endings agree. With no such point, the text is read whole.
    """

    def __init__(self, whole: Callable[[str], list[int]], piece: Callable[[str], list[int]]) -> None:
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
