"""The size of a batch's prompts: counted if they can be built, else worked out from the protocol."""

from dataclasses import dataclass

import numpy as np

from dope_bench._engine.tree import build_tree
from dope_bench._harness.evaluation import Instance, new_tokens
from dope_bench._prompts.micl import manyshot
from dope_bench._prompts.micl.problems import SCORED_PROBLEMS
from dope_bench._prompts.nih import single as nih
from dope_bench._prompts.nih.needles import scored_needles
from dope_bench._prompts.options import HAYSTACKS, Options
from dope_bench._prompts.tokens import Tokens
from dope_bench._suites.planning.tasks import Batch, Tasks

_QUESTION = 80  # tokens, roughly, in a question or a problem
_PACKED_QUESTION = 50  # in a packed question with its lead-in and its answer


@dataclass(frozen=True)
class Prompt:
    """`length` tokens, of which the first `shared` are computed for another prompt, and `new` to generate."""

    length: int
    shared: int
    new: int


def counted(requests: list[Instance], tokens: Tokens) -> list[Prompt]:
    """A reply and its companion's likelihood come from one prefill, so the two count as one prompt."""
    own = [r for r in requests if r.request_type == "generate_until" or not hasattr(r, "companion")]
    tree = build_tree([np.asarray(tokens.encode(_text(request)), dtype=np.int32) for request in own])
    return [Prompt(branch.stop, branch.start, _new_tokens(own[branch.index])) for branch in tree.walk()]


def _text(request: Instance) -> str:
    scored = getattr(request, "companion", request)
    return "".join(part for part in scored.args if isinstance(part, str))


def _new_tokens(request: Instance) -> int:
    return new_tokens(request.args[1]) if request.request_type == "generate_until" else 0


def nominal(batch: Batch, tasks: Tasks) -> list[Prompt]:
    """Prompts of our tasks, taken to fill their lengths and to leave one trunk where their needle is."""
    prompts, trunk = [], 0
    for name in batch.tasks:
        new = new_tokens(tasks.config(name)["generation_kwargs"] | tasks.options(name).gen_kwargs)
        limit = tasks.limit(name, batch.split)
        if tasks.is_packed(name):
            prompts += _packed(name, tasks, new)[:limit]
            continue
        for length, fork in _layout(name, batch, tasks)[:limit]:
            shared = min(fork, trunk)
            trunk = max(trunk, fork)
            prompts.append(Prompt(length, shared, new))
    return prompts


def _packed(name: str, tasks: Tasks, new: int) -> list[Prompt]:
    """A haystack's questions share all of it, and haystacks share nothing."""
    options = Options.parse(tasks.options(name).metadata)
    size = max((tasks.length(name) or 0) - nih.BUFFER, 0)
    shared = [0] + [size] * (len(options.depths or nih.DEPTHS) - 1)
    return [Prompt(size + _PACKED_QUESTION, start, new) for start in shared] * (
        options.haystacks or HAYSTACKS
    )


def _layout(name: str, batch: Batch, tasks: Tasks) -> list[tuple[int, int]]:
    """Each prompt's length, and the point from which it is its own."""
    options, recipe = Options.parse(tasks.options(name).metadata), tasks.config(name)["dataset_kwargs"]
    length = options.length or recipe["length"]
    if tasks.kind(name) == "nih":
        lengths = nih.grid_lengths(length) if recipe.get("grid") else [length]
        needles = options.needle_count or len(scored_needles(options.needles, batch.split or options.split))
        needles = 1 if recipe.get("grid") else needles
        return _forks([n - nih.BUFFER for n in lengths], options.depths or nih.DEPTHS) * needles
    shots = 0 if recipe["mode"] == "zeroshot" else length - manyshot.BUFFER
    depths = (options.depths or manyshot.DEPTHS) if recipe["mode"] == "needle" else (100,)
    return _forks([shots], depths) * SCORED_PROBLEMS


def _forks(sizes: list[int], depths: tuple[float, ...]) -> list[tuple[int, int]]:
    return [(max(size, 0) + _QUESTION, int(max(size, 0) * depth / 100)) for size in sizes for depth in depths]
