"""Worked problems for many-shot prompts: the MATH data set, and generated arithmetic and algebra."""

import logging
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from itertools import product, zip_longest
from pathlib import Path
from typing import Any
from unittest.mock import patch

from dope_bench import files as textfiles
from dope_bench.errors import DopeError
from dope_bench.prompts.tokens import digest
from dope_bench.scoring import gold_answer

log = logging.getLogger(__name__)


# Worked problems, dealt into test problems, tuning problems and shots.


SCORED_PROBLEMS = 100


@dataclass(frozen=True)
class Problem:
    id: str
    text: str
    solution: str
    answer: str


@dataclass(frozen=True)
class ProblemSet:
    """Three disjoint lists. `source` names their origin in messages."""

    source: str
    test: Sequence[Problem]
    dev: Sequence[Problem]
    shots: Sequence[Problem]

    def scored(self, split: str) -> Sequence[Problem]:
        if problems := self.dev if split == "dev" else self.test:
            return problems
        raise DopeError(
            f"{self.source} has too few usable test problems for split={split}: the first {SCORED_PROBLEMS} "
            f"are scored and the next {SCORED_PROBLEMS} are for tuning. Use the whole data set."
        )


def squeezed(text: str) -> str:
    """`text` without case and spaces, in which copies of one problem differ."""
    return "".join(text.lower().split())


def problem_id(text: str) -> str:
    """A name for a problem that is the same in every copy of its data set."""
    return digest(squeezed(text))[:12]


# The MATH data set, from a folder or the Hub.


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


# Generated arithmetic and algebra: offline, unseen in training, and within reach of small models.


@dataclass(frozen=True)
class Draft:
    text: str
    working: str  # the solution, with @ in place of its answer
    answer: int
    equation: Callable[[Any], Any]  # the problem as an expression in x that is zero at the answer


def _sum(a: int, b: int) -> Draft:
    return Draft(f"What is ${a} + {b}$?", f"We add: ${a} + {b} = @$.", a + b, lambda x: x - a - b)


def _difference(a: int, b: int) -> Draft:
    return Draft(f"What is ${a} - {b}$?", f"We subtract: ${a} - {b} = @$.", a - b, lambda x: x + b - a)


def _product(a: int, b: int) -> Draft:
    return Draft(
        f"What is ${a} \\times {b}$?", f"We multiply: ${a} \\times {b} = @$.", a * b, lambda x: x / a - b
    )


def _shifted(a: int, b: int) -> Draft:
    working = f"Subtract {b} from both sides: $x = {a + b} - {b} = @$."
    return Draft(f"Solve $x + {b} = {a + b}$ for $x$.", working, a, lambda x: x + b - (a + b))


def _scaled(a: int, b: int) -> Draft:
    working = f"Divide both sides by {b}: $x = {a * b} / {b} = @$."
    return Draft(f"Solve ${b}x = {a * b}$ for $x$.", working, a, lambda x: b * x - a * b)


def _value(a: int, b: int, c: int) -> Draft:
    text = f"What is the value of ${a}n + {b}$ when $n = {c}$?"
    working = f"Substitute: ${a} \\times {c} + {b} = {a * c} + {b} = @$."
    return Draft(text, working, a * c + b, lambda x: (x - b) / a - c)


def _basket(a: int, b: int) -> Draft:
    text = f"A basket holds {a} pears, and {b} more are put in. How many pears does it hold now?"
    return Draft(text, f"It holds ${a} + {b} = @$ pears.", a + b, lambda x: x - b - a)


def _shelf(a: int, b: int) -> Draft:
    text = f"A shelf has {a} books, and {b} are taken away. How many books are left?"
    return Draft(text, f"There are ${a} - {b} = @$ books left.", a - b, lambda x: x + b - a)


def _area(a: int, b: int) -> Draft:
    text = f"A rectangle is {a} cm long and {b} cm wide. What is its area in square centimetres?"
    return Draft(text, f"The area is ${a} \\times {b} = @$.", a * b, lambda x: x / b - a)


def _next_term(a: int, b: int) -> Draft:
    text = f"What is the next term of the arithmetic sequence ${a}, {a + b}, {a + 2 * b}$?"
    working = f"The terms go up by {b}, so the next is ${a + 2 * b} + {b} = @$."
    return Draft(text, working, a + 3 * b, lambda x: (x - (a + 2 * b)) - ((a + b) - a))


# Each kind of problem, with the range of each of its numbers.
_KINDS: tuple[tuple[Callable[..., Draft], tuple[range, ...]], ...] = (
    (_sum, (range(13, 90), range(2, 13))),
    (_difference, (range(13, 90), range(2, 13))),
    (_product, (range(10, 31), range(2, 10))),
    (_shifted, (range(2, 50), range(2, 13))),
    (_scaled, (range(2, 21), range(2, 11))),
    (_value, (range(2, 10), range(1, 21), range(2, 10))),
    (_basket, (range(5, 60), range(2, 13))),
    (_shelf, (range(13, 60), range(2, 13))),
    (_area, (range(9, 31), range(2, 9))),
    (_next_term, (range(1, 60), range(2, 11))),
)


@lru_cache(maxsize=2)
def load_synth(seed: int) -> ProblemSet:
    """Every problem of every kind, shuffled, and dealt a kind at a time so that the lists are mixed alike."""
    piles = [
        sorted((make(*numbers) for numbers in product(*ranges)), key=lambda d: digest("synth", seed, d.text))
        for make, ranges in _KINDS
    ]
    drafts = [draft for hand in zip_longest(*piles) for draft in hand if draft]
    scored = 2 * SCORED_PROBLEMS
    _check(drafts[:scored])
    problems = [_finish(draft) for draft in drafts]
    return ProblemSet(
        "The synthetic set", problems[:SCORED_PROBLEMS], problems[SCORED_PROBLEMS:scored], problems[scored:]
    )


def _finish(draft: Draft) -> Problem:
    # Small models compute better outside a box, so the box only repeats the result.
    solution = f"{draft.working.replace('@', str(draft.answer))} The answer is $\\boxed{{{draft.answer}}}$."
    return Problem(problem_id(draft.text), draft.text, solution, str(draft.answer))


def _check(drafts: list[Draft]) -> None:
    """Have sympy solve each problem's equation, and compare with the answer that will be scored."""
    import sympy

    x = sympy.Symbol("x")
    for draft in drafts:
        if sympy.Poly(draft.equation(x), x).all_roots() != [draft.answer]:
            raise AssertionError(f"sympy rejects the answer {draft.answer} to: {draft.text}")
