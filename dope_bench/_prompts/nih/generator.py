"""Needles without end: sentence frames filled from word lists, in orders that only hashes decide."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import count, cycle, islice

import yaml

from dope_bench._errors import DopeError
from dope_bench._files.paths import data_dir
from dope_bench._prompts.nih.needles import Needle
from dope_bench._prompts.options import SPLITS
from dope_bench._prompts.ordering import digest, shuffled

MAX_UNLIKE = 20  # the most needles for which every word list lasts
_BATCH = 10


@dataclass(frozen=True)
class _Stock:
    topics: dict[str, dict[str, list[str]]]  # an answer's shape, and the frames that it suits
    lists: dict[str, list[str]]
    heads: list[str]
    tails: list[str]


@cache
def _stock() -> _Stock:
    data = yaml.safe_load((data_dir() / "needles-generator.yaml").read_text(encoding="utf-8"))
    lists = {name: words.split() for name, words in data["lists"].items()}
    topics = {topic["answer"]: topic["frames"] for topic in data["topics"]}
    return _Stock(topics, lists, data["heads"].split(), data["tails"].split())


def unlike_needles(size: int, split: str, *seed: object) -> list[Needle]:
    """`size` needles that share no frame and no content word: each is dealt from shuffled lists."""
    if size > MAX_UNLIKE:
        raise DopeError(
            f"A haystack holds at most {MAX_UNLIKE} generated needles, one at each depth, not {size}. "
            "Use fewer depths, or a needle file."
        )

    def deck(items: Iterable[str], *name: object) -> Iterator[str]:
        return cycle(shuffled(items, split, *seed, *name))

    stock = _stock()
    decks = {name: deck(words, name) for name, words in stock.lists.items()}
    frames = {shape: deck(names) for shape, names in stock.topics.items()}
    needles = []
    for shape, name in zip(deck(stock.topics), islice(invented_names(split, *seed), size), strict=False):
        frame = next(frames[shape])
        lead_in, question = (part.format(name) for part in stock.topics[shape][frame])
        answer = re.sub(r"\{(\w+)\}", lambda slot: next(decks[slot[1]]), shape)
        answer = re.sub(r"\ba(?= [aeiou])", "an", answer)
        text = f"{lead_in} {answer}."
        needles.append(Needle(f"{frame}-{digest(text)[:8]}", split, text, question, lead_in, answer))
    return needles


def invented_names(split: str, *seed: object) -> Iterator[str]:
    """Names of this split that all begin differently. `unlike_needles` takes up to `MAX_UNLIKE`."""
    stock = _stock()

    def completed(head: str) -> str:
        names = (head + tail for tail in shuffled(stock.tails, split, *seed, head))
        return next(name for name in names if _split_of(name) == split)

    return map(completed, shuffled(stock.heads, split, *seed))


def generated_needles(size: int, split: str, seed: int) -> list[Needle]:
    """The first `size` of an endless series, for tasks that hide one needle at a time."""
    batches = (unlike_needles(_BATCH, split, "single", seed, number) for number in count())
    return list(islice((needle for batch in batches for needle in batch), size))


def generated_in(text: str) -> str | None:
    """The opening words of a generated needle that `text` holds, whichever seed made it."""
    stock, text = _stock(), " ".join(text.lower().split())
    name = f"(?:{'|'.join(stock.heads)})(?:{'|'.join(stock.tails)})".lower()
    for lead_in, _ in (frame for frames in stock.topics.values() for frame in frames.values()):
        if found := re.search(name.join(map(re.escape, lead_in.lower().split("{}"))), text):
            return found.group()
    return None


def _split_of(name: str) -> str:
    """Each name belongs to one split, so no seed can give a test needle and a tuning needle that agree."""
    return SPLITS[int(digest("name", name), 16) % len(SPLITS)]
