"""The token sequences on which heads are chosen. None holds a scored needle or problem."""

import logging
import re
from collections.abc import Iterable, Mapping
from itertools import chain, cycle, islice
from pathlib import Path
from typing import Any

from dope_bench.errors import DopeError
from dope_bench.files import read_prose
from dope_bench.prompts import manyshot, nih
from dope_bench.prompts.haystack import Haystack, read_haystack, rotated
from dope_bench.prompts.needles import Needle, generated_in, read_needles
from dope_bench.prompts.options import MAX_LENGTH, Options
from dope_bench.prompts.problems import load_problems, math_folder, squeezed
from dope_bench.prompts.tokens import Tokens, digest

log = logging.getLogger(__name__)

_SPARE = 32  # tokens built beyond the need, for those that merge where two texts meet


def calibration_tokens(
    source: str, tokenizer: Any, length: int, samples: int = 1, options: Mapping[str, Any] | None = None
) -> list[list[int]]:
    """`samples` sequences of exactly `length` ids, each led by a BOS if the tokenizer adds one.

    `source` is "nih", "math", "synth" or a text file. Of a task's `options`, only those that name data
    count (not split, depths or sinks), so original, noisy and tuning runs choose the same heads.
    """
    if not 1 <= length <= MAX_LENGTH or samples < 1:
        raise DopeError(f"Cannot calibrate on {samples} × {length:,} tokens. The limit is {MAX_LENGTH:,}.")
    tokens, chosen = Tokens(tokenizer), Options.parse(options)
    lead = tokens.leading_ids()
    size = length - len(lead)
    if source == "nih":
        bodies = _needle_sequences(tokens, chosen, size, samples)
    elif source in ("math", "synth"):
        bodies = _shot_sequences(source, tokens, chosen, size, samples)
    else:
        bodies = _file_sequences(Path(source).expanduser(), tokens, chosen, size, samples)
    return [lead + body for body in bodies]


def _needle_sequences(tokens: Tokens, options: Options, size: int, samples: int) -> list[list[int]]:
    """Prompts as in nih_original, each on its own stretch of haystack with its own needle and depth."""
    text, own = read_haystack(options.haystack), read_needles(options.needles)
    _refuse_scored(text, f"The haystack {options.haystack}", own)
    sequences = []
    for sample, needle in zip(range(samples), cycle(needle.as_text(tokens) for needle in _needles(own))):
        haystack = Haystack(rotated(text, "calibration", options.data_seed, sample), tokens)
        asked = nih.QUESTION.format(needle.question) + nih.ANSWER + nih.QUOTE + needle.lead_in
        ending = tokens.encode(asked)[-size // 2 :]
        room = max(0, size - len(ending) - tokens.count(nih.INSTRUCTION + needle.text))
        before, end = room * (2 * sample + 1) // (2 * samples), haystack.position(size + _SPARE)
        filled = haystack.filled(0, end, before, [(100, needle.text)])
        body = tokens.encode(nih.INSTRUCTION + filled + nih.QUESTION.format(""))
        sequences.append((body[: max(0, size - len(ending))] + ending)[:size])
    return sequences


def _needles(own: list[Needle]) -> list[Needle]:
    """A needle file's calibration set, or else ours, less any that the file scores."""
    scored = {squeezed(needle.text) for needle in own if needle.split != "calibration"}
    for source in (own, read_needles(None)):
        if needles := [n for n in source if n.split == "calibration" and squeezed(n.text) not in scored]:
            return needles
    raise DopeError('The needle file scores every calibration needle. Add one with "split": "calibration".')


def _shot_sequences(kind: str, tokens: Tokens, options: Options, size: int, samples: int) -> list[list[int]]:
    """Shots as in the skip tasks, in another order for each sequence."""
    pool = load_problems(kind, options)
    if not pool.shots:
        raise DopeError(f"{pool.source} has no usable train problem to calibrate on. Use the whole data set.")
    sequences = []
    for sample in range(samples):
        order = {digest("calibration", options.data_seed, sample, shot.id): shot for shot in pool.shots}
        shots = (manyshot.worked(order[key], tokens) for key in cycle(sorted(order)))
        text, ids = manyshot.INSTRUCTION, list[int]()
        while len(ids) < size:
            text += "".join(islice(shots, 1 + (size - len(ids)) // 100))
            ids = tokens.encode(text)
        sequences.append(ids[:size])
    return sequences


def _file_sequences(path: Path, tokens: Tokens, options: Options, size: int, samples: int) -> list[list[int]]:
    """Consecutive stretches of the file, which starts again where it ends."""
    if not path.exists():
        raise DopeError(f"calibration={path} is neither auto, nih, math, synth nor a file.")
    text = re.sub(r"\A\s*\n", "", read_prose(path).rstrip())  # less blank lines at both ends
    if not text:
        raise DopeError(f"The calibration file {path} holds no text. Name another, or use calibration=auto.")
    needed = size * samples
    ruler = Haystack(f"{text}\n", tokens)
    used = ruler.source[: ruler.position(needed + _SPARE)]
    kinds = ("synth", "math") if math_folder(options.math_dir) else ("synth",)  # nothing is downloaded
    pools = (load_problems(kind, options) for kind in kinds)
    problems = (problem.text for pool in pools for problem in (*pool.test, *pool.dev))
    _refuse_scored(used, f"The calibration file {path}", read_needles(options.needles), problems)
    ids = tokens.encode(used)
    if len(ids) < needed:
        log.warning("%s has %d of the %d tokens needed, so it is repeated.", path, len(ids), needed)
    stream = cycle(ids)
    return [list(islice(stream, size)) for _ in range(samples)]


def _refuse_scored(text: str, name: str, needles: list[Needle], problems: Iterable[str] = ()) -> None:
    plain, scored = squeezed(text), chain((n.text for n in needles if n.split != "calibration"), problems)
    if held := generated_in(text) or next((item for item in scored if squeezed(item) in plain), None):
        raise DopeError(f"{name} holds {held[:80]!r}, which is scored, so it cannot calibrate. Remove it.")
