"""The MATH data set, from a folder or the Hub."""

import logging
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any
from unittest.mock import patch

from dope_bench._errors import DopeError
from dope_bench._files import textfiles
from dope_bench._prompts.micl.problems import SCORED_PROBLEMS, Problem, ProblemSet, problem_id
from dope_bench._prompts.ordering import digest
from dope_bench._scoring import gold_answer

log = logging.getLogger(__name__)

FOLDER_VARIABLE = "DOPE_BENCH_MATH"
HUB_DATASET = "EleutherAI/hendrycks_math"
HUB_REVISION = "21a5633873b6a120296cce3e2df9d5550074f4a3"
HUB_CONFIGS = (
    "algebra",
    "counting_and_probability",
    "geometry",
    "intermediate_algebra",
    "number_theory",
    "prealgebra",
    "precalculus",
)
SPLIT_SIZES = {"train": 7500, "test": 5000}

_HUB_SECONDS = 10
_SUFFIXES = (".jsonl", ".ndjson", ".json", ".parquet")
_LAYOUTS = (
    "A MATH folder holds train.jsonl and test.jsonl, parquet files named for their split, "
    "or train/ and test/ trees with one JSON file a problem."
)
# A backslash that JSON took for an escape, as in "\boxed", "\frac" and "\times" written with only one.
_EATEN_BACKSLASH = re.compile(r"[\x08\x0c][a-z]|\t(imes|ext\{|heta)|\r(ight|angle)")

Rows = Iterable[tuple[str, dict[str, Any]]]  # each record with its place, for messages


def math_folder(math_dir: str | None) -> Path | None:
    """The folder that the option or the environment names, if either does."""
    named = math_dir or os.environ.get(FOLDER_VARIABLE)
    return Path(named).expanduser() if named else None


def load_math(math_dir: str | None, seed: int) -> ProblemSet:
    """MATH dealt by hashes of its problems, so that the source's order and layout do not matter."""
    folder = math_folder(math_dir)
    source = f"MATH in {folder}" if folder else HUB_DATASET
    splits = _from_folder(_split_files(folder)) if folder else _from_hub()
    for split, size in SPLIT_SIZES.items():
        if abs(len(splits[split]) - size) > size // 100:
            log.warning(
                "%s has %d usable %s problems, where the published set has %d: other problems are drawn, "
                "so scores do not compare with those on the whole set.",
                *(source, len(splits[split]), split, size),
            )
    test = sorted(splits["test"].values(), key=lambda problem: digest("problem", seed, problem.id))
    shots = [problem for problem in splits["train"].values() if problem.id not in splits["test"]]
    shots.sort(key=lambda problem: digest("shot", seed, problem.id))
    return ProblemSet(source, test[:SCORED_PROBLEMS], test[SCORED_PROBLEMS : 2 * SCORED_PROBLEMS], shots)


@lru_cache(maxsize=1)
def _from_hub() -> dict[str, dict[str, Problem]]:
    import datasets

    try:
        with _offline_if_unreachable():
            subjects = {
                name: datasets.load_dataset(HUB_DATASET, name, revision=HUB_REVISION) for name in HUB_CONFIGS
            }
    except Exception as error:  # datasets, huggingface_hub and their HTTP client share no error class
        raise DopeError(
            f"MATH is not available. Either let `datasets` reach {HUB_DATASET} on the Hugging Face Hub, or "
            f'name a local copy with {FOLDER_VARIABLE}=FOLDER or --metadata \'{{"math_dir": "FOLDER"}}\'. '
            f"{_LAYOUTS} The micl_synth_* tasks need no data. (The Hub attempt gave: {error})"
        ) from error
    return {
        split: _problems(
            (f"{HUB_DATASET}, {name}/{split} row {number}", row)
            for name, subject in subjects.items()
            for number, row in enumerate(subject[split].to_list(), 1)
        )
        for split in SPLIT_SIZES
    }


def no_download() -> AbstractContextManager[Any]:
    """Inside the block, MATH comes from a folder or from the cache of `datasets`, and never from the Hub."""
    return patch("datasets.config.HF_HUB_OFFLINE", True)


@contextmanager
def _offline_if_unreachable() -> Iterator[None]:
    """Send `datasets` straight to its cache if the Hub is out of reach, sparing its retries."""
    import datasets.config
    from huggingface_hub import HfApi
    from huggingface_hub.errors import HfHubHTTPError

    was_offline = datasets.config.HF_HUB_OFFLINE
    try:
        if not was_offline:
            HfApi(endpoint=datasets.config.HF_ENDPOINT).dataset_info(HUB_DATASET, timeout=_HUB_SECONDS)
    except Exception as error:
        datasets.config.HF_HUB_OFFLINE = not isinstance(error, HfHubHTTPError)  # a refusal is still an answer
        log.warning("Asking the Hub for %s failed: %s", HUB_DATASET, error)
    try:
        yield
    finally:
        datasets.config.HF_HUB_OFFLINE = was_offline


def _split_files(folder: Path) -> tuple[tuple[str, Path, int, int], ...]:
    """Split, path, size and time of each data file: the last two tell a cached reading from a stale one."""
    if not folder.is_dir():
        raise DopeError(f"{folder} is not a folder. Point math_dir or {FOLDER_VARIABLE} at one. {_LAYOUTS}")
    files = [
        (split, path, path.stat().st_size, path.stat().st_mtime_ns)
        for path in textfiles.files_under(folder, _SUFFIXES)
        if (split := _split_of(path.relative_to(folder)))
    ]
    for split in SPLIT_SIZES:
        if not any(file[0] == split for file in files):
            raise DopeError(f"{folder} has no {split} split. {_LAYOUTS}")
    return tuple(files)


def _split_of(path: Path) -> str | None:
    """The split that the file's name states, or else the nearest folder above it."""
    for part in reversed(path.parts):
        named = set(re.split("[^a-z]+", part.lower())) & set(SPLIT_SIZES)
        if len(named) == 1:
            return named.pop()
    return None


@lru_cache(maxsize=1)
def _from_folder(files: tuple[tuple[str, Path, int, int], ...]) -> dict[str, dict[str, Problem]]:
    return {
        split: _problems(row for file in files if file[0] == split for row in _rows(file[1]))
        for split in SPLIT_SIZES
    }


def _rows(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    for place, row in textfiles.read_records(path):
        if found := _EATEN_BACKSLASH.search(f"{row.get('problem')} {row.get('solution')}"):
            raise DopeError(
                f"{place}: {found.group()!r} is LaTeX that lost its backslash. In JSON, write it twice."
            )
        yield place, row


def _problems(rows: Rows) -> dict[str, Problem]:
    """The problems that have a gold answer, by id. Of two copies, the one that sorts first is kept."""
    pairs = sorted((_field(row, "problem", place), _field(row, "solution", place)) for place, row in rows)
    problems: dict[str, Problem] = {}
    for text, solution in pairs:
        if answer := gold_answer(solution):
            name = problem_id(text)
            problems.setdefault(name, Problem(name, text, solution, answer))
    return problems


def _field(row: dict[str, Any], key: str, place: str) -> str:
    value = row.get(key)
    if not isinstance(value, str) or not value.strip():
        raise DopeError(f"{place}: no {key!r} text (its keys: {', '.join(row)}). Give problem and solution.")
    return unicodedata.normalize("NFC", value).replace("\r\n", "\n").replace("\xa0", " ").strip()
