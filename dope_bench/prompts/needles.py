"""Needles, the facts to hide: read from a file, or generated without end."""

import logging
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from itertools import count, cycle, islice
from pathlib import Path
from typing import Any

import yaml

from dope_bench.errors import DopeError, unknown
from dope_bench.files import UNPRINTABLE, data_dir, read_records
from dope_bench.prompts.options import SPLITS
from dope_bench.prompts.tokens import digest, shuffled
from dope_bench.scoring.words import exact_match, may_hide_in_a_word, word_recall, words

log = logging.getLogger(__name__)


# Needles: the facts to hide, read from the shipped file or a user's.


FORMAT = 1
_KEYS = ("needle", "question", "answer", "lead_in", "id", "split", "format")
_SPLITS = ("test", "dev", "calibration")


@dataclass(frozen=True)
class Needle:
    id: str
    split: str
    text: str
    question: str
    lead_in: str
    answer: str

    @property
    def rest(self) -> str:
        """What a faithful reply copies: the needle after its lead-in, or all of it."""
        _, held, rest = self.text.partition(self.lead_in)
        return (rest if held else self.text).strip()

    @property
    def least_reply(self) -> str:
        """`rest` as far as the end of the answer."""
        places = _places(self.answer, self.rest)
        return self.rest[: places[0] + len(self.answer)] if places else self.rest


def read_needles(source: str | None) -> list[Needle]:
    """Every needle of a file (None: the shipped one), in its order."""
    path = data_dir() / "needles.jsonl" if source is None else Path(source).expanduser()
    needles = []
    seen: dict[tuple[str, ...], str] = {}
    for place, record in read_records(path):
        needle = _parse(record, place)
        for mark in (("needle", needle.text.lower()), ("id", needle.id)):
            if mark in seen:
                raise DopeError(f"{place}: the same {mark[0]} as {seen[mark]}. Make each one different.")
            seen[mark] = place
        needles.append(needle)
    return needles


def scored_needles(source: str | None, split: str) -> list[Needle]:
    """The needles of one split; never those of another in their place."""
    if needles := [needle for needle in read_needles(source) if needle.split == split]:
        return needles
    raise DopeError(
        f'{source} holds no {split} needle. Add lines like {{"needle": "The code is blue fox.", '
        f'"question": "What is the code?", "answer": "blue fox", "split": "{split}"}}.'
    )


def _parse(record: dict[str, Any], place: str) -> Needle:
    if str(record.get("format") or FORMAT) != str(FORMAT):
        raise DopeError(
            f"{place}: needle format {record['format']}; this version reads {FORMAT}. Upgrade dope-bench."
        )
    for key in record:
        if key not in _KEYS and get_close_matches(key, _KEYS, cutoff=0.7):
            raise DopeError(f"{place}: {unknown('key', key, _KEYS)}")
    text, question, answer, lead_in, name, split = (_field(record, key, place) for key in _KEYS[:6])
    for key, value in (("needle", text), ("question", question), ("answer", answer)):
        if not words(value):
            raise DopeError(
                f"{place}: {key!r} is missing or empty. A needle has needle, question and answer."
            )
    if (split := split.lower() or "test") not in _SPLITS:
        raise DopeError(f"{place}: {unknown('split', split, _SPLITS)}")
    lead_in = lead_in or _words_before(answer, text, place)
    needle = Needle(name or digest(text)[:8], split, text, question, lead_in, answer)
    _check_answer(needle, place)
    return needle


def _field(record: dict[str, Any], key: str, place: str) -> str:
    value = record.get(key)
    if isinstance(value, bool) or not isinstance(value, str | int | None):
        raise DopeError(f"{place}: {key!r} must be text. Put it in double quotes.")
    if found := UNPRINTABLE.search(str(value)):
        raise DopeError(f"{place}: {key!r} holds {found[0]!r}, which is no text. Remove it.")
    return "" if value is None else unicodedata.normalize("NFC", " ".join(str(value).split()))


def _places(answer: str, text: str) -> list[int]:
    """Where `answer` stands in `text` as the scorer reads it, or failing that, beside an apostrophe."""
    scored, beside = [], []
    spelled = re.sub("['’]", "['’]", re.escape(answer.rstrip(".。")))
    for found in re.finditer(spelled, text, re.IGNORECASE):
        before, after = _touching(text[: found.start()][::-1])[::-1], _touching(text[found.end() :])
        if exact_match(before + found.group() + after, answer):
            scored.append(found.start())
        elif not (before[-1:] + after[:1]).strip("'’"):
            beside.append(found.start())
    return scored or beside


def _touching(text: str) -> str:
    """The start of `text`, as far as it may belong to the word before it. `\\w` leaves out marks."""
    return re.split(r"[^\w\u0300-\u1fff'’.,]|[.,](?!\d)", text, maxsplit=1)[0]


def _words_before(answer: str, text: str, place: str) -> str:
    places = _places(answer, text)
    # With no spaces to go by, an earlier match may be a piece of another word; a fact ends in its answer.
    start = (places[-1] if may_hide_in_a_word(answer) else places[0]) if places else 0
    if not text[:start].strip():
        cause = "starts with its answer" if places else "does not hold its answer word for word"
        raise DopeError(
            f'{place}: the needle {cause}. Reword it, or add "lead_in": the words that start a reply.'
        )
    return text[:start].strip()


def _check_answer(needle: Needle, place: str) -> None:
    """Refuse a needle that can be answered unread, or that a faithful copy would fail."""
    if _places(needle.answer, f"{needle.question} {needle.lead_in}"):
        inside = ", perhaps inside another word" * may_hide_in_a_word(needle.answer)
        raise DopeError(f"{place}: the question or the lead-in gives the answer away{inside}. Reword it.")
    if (best := word_recall(needle.rest, needle.answer)) < 1:
        raise DopeError(
            f"{place}: a copy of the needle would get a recall of only {best:.2f}. "
            "Write the answer as the needle does, with its signs and endings."
        )


# Needles without end: sentence frames filled from word lists, in orders that only hashes decide.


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
