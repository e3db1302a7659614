"""Worked problems for many-shot prompts: the MATH data set, and generated arithmetic and algebra."""

import logging
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import lru_cache
from itertools import product, zip_longest
from pathlib import Path
from typing import Any

from dope_bench.errors import DopeError
from dope_bench.files import files_under, read_records
from dope_bench.patching import override
from dope_bench.prompts.options import Options
from dope_bench.prompts.tokens import digest
from dope_bench.scoring.math.judge import gold_answer

log = logging.getLogger(__name__)

SCORED_PROBLEMS = 100
FOLDER_VARIABLE = "DOPE_BENCH_MATH"
HUB_DATASET = "EleutherAI/hendrycks_math"
HUB_REVISION = "21a5633873b6a120296cce3e2df9d5550074f4a3"
HUB_CONFIGS = (
    "algebra counting_and_probability geometry intermediate_algebra number_theory prealgebra precalculus"
)
SPLIT_SIZES = {"train": 7500, "test": 5000}

_LAYOUTS = (
    "A MATH folder holds train.jsonl and test.jsonl, parquet files named for their split, "
    "or train/ and test/ trees with one JSON file a problem."
)
# A backslash that JSON took for an escape, as in "\boxed", "\frac" and "\times" written with only one.
_EATEN_BACKSLASH = re.compile(r"[\x08\x0c][a-z]|\t(imes|ext\{|heta)|\r(ight|angle)")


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


def load_problems(kind: str, options: Options) -> ProblemSet:
    """`kind` is "math" or "synth"."""
    return load_math(options.math_dir, options.data_seed) if kind == "math" else load_synth(options.data_seed)


def math_folder(math_dir: str | None) -> Path | None:
    """The folder that the option or the environment names, if either does."""
    named = math_dir or os.environ.get(FOLDER_VARIABLE)
    return Path(named).expanduser() if named else None


def load_math(math_dir: str | None, seed: int) -> ProblemSet:
    """MATH in the order of its problems' hashes, so that the source's order and layout do not matter."""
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
        with nullcontext() if _hub_answers() else no_download():  # which spares its retries
            subjects = {
                name: datasets.load_dataset(HUB_DATASET, name, revision=HUB_REVISION)
                for name in HUB_CONFIGS.split()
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
    import datasets.config

    return override(datasets.config, "HF_HUB_OFFLINE", True)


def _hub_answers() -> bool:
    from datasets.config import HF_ENDPOINT, HF_HUB_OFFLINE
    from huggingface_hub import HfApi
    from huggingface_hub.errors import HfHubHTTPError

    try:
        return not HF_HUB_OFFLINE and bool(HfApi(endpoint=HF_ENDPOINT).dataset_info(HUB_DATASET, timeout=10))
    except Exception as error:
        log.warning("Asking the Hub for %s failed: %s", HUB_DATASET, error)
        return isinstance(error, HfHubHTTPError)  # a refusal is still an answer


def _split_files(folder: Path) -> tuple[tuple[str, Path, int, int], ...]:
    """Split, path, size and time of each data file: the last two tell a cached reading from a stale one."""
    if not folder.is_dir():
        raise DopeError(f"{folder} is not a folder. Point math_dir or {FOLDER_VARIABLE} at one. {_LAYOUTS}")
    files = [
        (split, path, path.stat().st_size, path.stat().st_mtime_ns)
        for path in files_under(folder, (".jsonl", ".ndjson", ".json", ".parquet"))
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
        split: _problems(row for file in files if file[0] == split for row in read_records(file[1]))
        for split in SPLIT_SIZES
    }


def _problems(rows: Iterable[tuple[str, dict[str, Any]]]) -> dict[str, Problem]:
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
    if found := _EATEN_BACKSLASH.search(value):
        raise DopeError(f"{place}: {found[0]!r} is LaTeX that lost its backslash. In JSON, write it twice.")
    return unicodedata.normalize("NFC", value).replace("\r\n", "\n").replace("\xa0", " ").strip()


def _synthetic_kinds() -> Iterator[list[tuple[str, str, int]]]:
    """Every problem of each kind: its text, its solution with @ in place of the answer, and the answer."""
    pairs = list(product(range(13, 90), range(2, 13)))
    yield [(f"What is ${a} + {b}$?", f"We add: ${a} + {b} = @$.", a + b) for a, b in pairs]
    yield [(f"What is ${a} - {b}$?", f"We subtract: ${a} - {b} = @$.", a - b) for a, b in pairs]
    yield [
        (f"What is ${a} \\times {b}$?", f"We multiply: ${a} \\times {b} = @$.", a * b)
        for a, b in product(range(10, 31), range(2, 10))
    ]
    yield [
        (f"Solve $x + {b} = {a + b}$ for $x$.", f"Subtract {b} from both sides: $x = {a + b} - {b} = @$.", a)
        for a, b in product(range(2, 50), range(2, 13))
    ]
    yield [
        (f"Solve ${b}x = {a * b}$ for $x$.", f"Divide both sides by {b}: $x = {a * b} / {b} = @$.", a)
        for a, b in product(range(2, 21), range(2, 11))
    ]
    text = "What is the value of ${}n + {}$ when $n = {}$?"
    yield [
        (text.format(a, b, c), f"Substitute: ${a} \\times {c} + {b} = {a * c} + {b} = @$.", a * c + b)
        for a, b, c in product(range(2, 10), range(1, 21), range(2, 10))
    ]
    text = "A basket holds {} pears, and {} more are put in. How many pears does it hold now?"
    yield [
        (text.format(a, b), f"It holds ${a} + {b} = @$ pears.", a + b)
        for a, b in product(range(5, 60), range(2, 13))
    ]
    text = "A shelf has {} books, and {} are taken away. How many books are left?"
    yield [
        (text.format(a, b), f"There are ${a} - {b} = @$ books left.", a - b)
        for a, b in product(range(13, 60), range(2, 13))
    ]
    text = "A rectangle is {} cm long and {} cm wide. What is its area in square centimetres?"
    yield [
        (text.format(a, b), f"The area is ${a} \\times {b} = @$.", a * b)
        for a, b in product(range(9, 31), range(2, 9))
    ]
    text = "What is the next term of the arithmetic sequence ${}, {}, {}$?"
    working = "The terms go up by {0}, so the next is ${1} + {0} = @$."
    yield [
        (text.format(a, a + b, a + 2 * b), working.format(b, a + 2 * b), a + 3 * b)
        for a, b in product(range(1, 60), range(2, 11))
    ]


@lru_cache(maxsize=2)
def load_synth(seed: int) -> ProblemSet:
    """Generated arithmetic and algebra, shuffled. The kinds alternate, so that the lists are mixed alike."""
    kinds = [sorted(kind, key=lambda row: digest("synth", seed, row[0])) for kind in _synthetic_kinds()]
    problems = []
    for text, working, answer in (row for rows in zip_longest(*kinds) for row in rows if row):
        # Small models compute better outside a box, so the box only repeats the result.
        solution = f"{working.replace('@', str(answer))} The answer is $\\boxed{{{answer}}}$."
        problems.append(Problem(problem_id(text), text, solution, str(answer)))
    n = SCORED_PROBLEMS
    return ProblemSet("The synthetic set", problems[:n], problems[n : 2 * n], problems[2 * n :])
