"""Needles, the facts to hide: read from a file, or generated without end."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cache
from itertools import count, cycle, islice
from pathlib import Path
from typing import Any

import yaml

from dope_bench.errors import DopeError, unknown
from dope_bench.files import UNPRINTABLE, data_dir, read_records
from dope_bench.prompts.tokens import Tokens, digest, shuffled
from dope_bench.scoring.words import exact_match, may_hide_in_a_word, word_recall, words

FORMAT = 1
MAX_UNLIKE = 20  # the most generated needles for which every word list lasts
_KEYS = ("needle", "question", "answer", "lead_in", "id", "split", "format")
_SPLITS = ("test", "dev", "calibration")


@dataclass(frozen=True)
class Needle:
    """A sentence to hide. One with no question only distracts."""

    text: str
    question: str = ""
    lead_in: str = ""  # the words that start the reply
    answer: str = ""
    depth: float = 0  # percent of the haystack, where that holds several needles
    id: str = ""
    split: str = ""

    def as_text(self, tokens: Tokens) -> "Needle":
        """This needle with no special token in any of its parts."""
        names = ("text", "question", "lead_in", "answer")
        plain: dict[str, Any] = {name: tokens.as_text(getattr(self, name)) for name in names}
        return replace(self, **plain)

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
    """Every needle of a file (None: ours), in its order."""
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


def scored_needles(source: str | None, split: str, read: Iterable[Needle] = ()) -> list[Needle]:
    """The needles of one split; never those of another in their place. `read` spares reading `source`."""
    if needles := [needle for needle in read or read_needles(source) if needle.split == split]:
        return needles
    raise DopeError(
        f'{source} holds no {split} needle. Add lines like {{"needle": "The code is blue fox.", '
        f'"question": "What is the code?", "answer": "blue fox", "split": "{split}"}}.'
    )


def text_field(value: Any, name: str, place: str) -> str:
    """A field of a user's record, on one line. A fraction needs quotes, or JSON would turn 1.50 into 1.5."""
    if isinstance(value, bool) or not isinstance(value, str | int | None):
        raise DopeError(f"{place}: {name!r} must be text in double quotes.")
    if found := UNPRINTABLE.search(str(value)):
        raise DopeError(f"{place}: {name!r} holds {found[0]!r}, which is no text. Remove it.")
    return "" if value is None else unicodedata.normalize("NFC", " ".join(str(value).split()))


def _parse(record: dict[str, Any], place: str) -> Needle:
    if str(record.get("format") or FORMAT) != str(FORMAT):
        raise DopeError(f"{place}: format {record['format']}; this reads {FORMAT}. Upgrade dope-bench.")
    for key in record:
        if key not in _KEYS and get_close_matches(key, _KEYS, cutoff=0.7):
            raise DopeError(f"{place}: {unknown('key', key, _KEYS)}")
    text, question, answer, lead_in, name, split = (text_field(record.get(k), k, place) for k in _KEYS[:6])
    for key, value in (("needle", text), ("question", question), ("answer", answer)):
        if not words(value):
            raise DopeError(f"{place}: {key!r} is missing or empty. Give needle, question and answer.")
    if (split := split.lower() or "test") not in _SPLITS:
        raise DopeError(f"{place}: {unknown('split', split, _SPLITS)}")
    lead_in = lead_in or _words_before(answer, text, place)
    needle = Needle(text, question, lead_in, answer, id=name or digest(text)[:8], split=split)
    _check_answer(needle, place)
    return needle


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


@cache
def _stock() -> dict[str, Any]:
    """The generator's word `lists`, its `topics` (an answer's shape and its frames), and halves of names."""
    return yaml.safe_load((data_dir() / "needles-generator.yaml").read_text(encoding="utf-8"))


def unlike_needles(size: int, split: str, *seed: object) -> list[Needle]:
    """`size` needles that share no frame and no content word: sentence frames filled from word lists."""
    if size > MAX_UNLIKE:
        raise DopeError(
            f"A haystack holds at most {MAX_UNLIKE} generated needles, one at each depth, not {size}. "
            "Use fewer depths, or a needle file."
        )

    def deck(items: Iterable[str], *name: object) -> Iterator[str]:
        return cycle(shuffled(items, split, *seed, *name))

    topics = {topic["answer"]: topic["frames"] for topic in _stock()["topics"]}
    decks = {name: deck(words.split(), name) for name, words in _stock()["lists"].items()}
    frames = {shape: deck(names) for shape, names in topics.items()}
    needles = []
    for shape, name in zip(deck(topics), islice(invented_names(split, *seed), size), strict=False):
        frame = next(frames[shape])
        lead_in, question = (part.format(name) for part in topics[shape][frame])
        answer = re.sub(r"\{(\w+)\}", lambda slot: next(decks[slot[1]]), shape)
        answer = re.sub(r"\ba(?= [aeiou])", "an", answer)
        text = f"{lead_in} {answer}."
        needles.append(Needle(text, question, lead_in, answer, id=f"{frame}-{digest(text)[:8]}", split=split))
    return needles


def invented_names(split: str, *seed: object) -> Iterator[str]:
    """Names that all begin differently. Each belongs to one split, so test and tuning needles never agree."""
    tails = _stock()["tails"].split()
    for head in shuffled(_stock()["heads"].split(), split, *seed):
        names = (head + tail for tail in shuffled(tails, split, *seed, head))
        yield next(name for name in names if _SPLITS[int(digest("name", name), 16) % 2] == split)


def generated_needles(size: int, split: str, seed: int) -> list[Needle]:
    """The first `size` of an endless series, for tasks that hide one needle at a time."""
    batches = (unlike_needles(10, split, "single", seed, number) for number in count())
    return list(islice((needle for batch in batches for needle in batch), size))


def generated_in(text: str) -> str | None:
    """The opening words of a generated needle that `text` holds, whichever seed made it."""
    stock, text = _stock(), " ".join(text.lower().split())
    name = "".join(f"(?:{'|'.join(stock[half].lower().split())})" for half in ("heads", "tails"))
    for lead_in, _ in (frame for topic in stock["topics"] for frame in topic["frames"].values()):
        if found := re.search(name.join(map(re.escape, lead_in.lower().split("{}"))), text):
            return found.group()
    return None
