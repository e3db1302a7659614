"""Needles: the facts to hide, read from the shipped file or a user's."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dope_bench.errors import DopeError, unknown
from dope_bench.paths import data_dir
from dope_bench.prompts.ordering import digest
from dope_bench.textfiles import read_records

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
        if key not in _KEYS:
            raise DopeError(f"{place}: {unknown('key', key, _KEYS)}")
    text, question, answer, lead_in, name, split = (_field(record, key, place) for key in _KEYS[:6])
    for key, value in (("needle", text), ("question", question), ("answer", answer)):
        if not re.search(r"\w", value):
            raise DopeError(
                f"{place}: {key!r} is missing or empty. A needle has needle, question and answer."
            )
    if (split := split.lower() or "test") not in _SPLITS:
        raise DopeError(f"{place}: {unknown('split', split, _SPLITS)}")
    lead_in = lead_in or _words_before(answer, text, place)
    if _find(answer, f"{question} {lead_in}"):
        raise DopeError(f"{place}: the question or the lead-in gives the answer away. Reword it.")
    return Needle(name or digest(text)[:8], split, text, question, lead_in, answer)


def _field(record: dict[str, Any], key: str, place: str) -> str:
    value = record.get(key)
    if isinstance(value, bool) or not isinstance(value, str | int | None):
        raise DopeError(f"{place}: {key!r} must be text. Put it in double quotes.")
    return "" if value is None else unicodedata.normalize("NFC", " ".join(str(value).split()))


def _find(answer: str, text: str) -> re.Match[str] | None:
    """Where `answer` stands in `text`, other than inside a Latin word or a number."""
    return re.search(rf"(?<![a-z0-9]){re.escape(answer.rstrip('.。'))}(?![a-z0-9])", text, re.IGNORECASE)


def _words_before(answer: str, text: str, place: str) -> str:
    found = _find(answer, text)
    if not found or not text[: found.start()].strip():
        cause = "starts with its answer" if found else "does not hold its answer word for word"
        raise DopeError(
            f'{place}: the needle {cause}. Reword it, or add "lead_in": the words that start a reply.'
        )
    return text[: found.start()].strip()
