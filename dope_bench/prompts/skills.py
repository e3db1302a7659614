"""The skills of the mixed task: ours, and one from a user's file."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from random import Random
from types import ModuleType
from typing import Any

from dope_bench.arguments import parse
from dope_bench.errors import DopeError, unknown
from dope_bench.files import read_text
from dope_bench.prompts.needles import MAX_UNLIKE, Needle, invented_names, text_field
from dope_bench.prompts.tokens import digest, shuffled
from dope_bench.scoring.words import exact_match, opens_with, words

TEXT_LOSS = "text_loss"
"""The skill that asks nothing: its document is scored on the text that follows the haystack."""

Seed = tuple[str, int, int]
"""The split, `data_seed` and the haystack's number."""

_CODES = 16
_TRIES = 20  # to draw a question that its haystack does not have yet
_KEYS = ("text", "question", "lead_in", "answer", "depth")
# A thing, what it does, and where; all model-written. Each has words of its own, so that finding its two
# mentions is as easy as copying, and what is left is to choose between them.
_THINGS = (
    ("ship", "anchored at", "Lisbon Naples Hamburg Boston Marseille Singapore"),
    ("circus", "camped in", "Ohio Texas Nevada Florida Oregon Kansas"),
    ("cat", "sleeping in the", "attic cellar pantry bathroom hallway bedroom"),
    ("painting", "exhibited in", "Paris Vienna Madrid Berlin Florence Amsterdam"),
    ("spacecraft", "orbiting", "Mars Venus Jupiter Saturn Neptune Mercury"),
    ("climber", "resting on Mount", "Everest Fuji Olympus Etna Kenya Whitney"),
    ("diplomat", "posted in", "Brazil Canada Egypt India Mexico Norway"),
    ("limousine", "parked outside the", "museum library stadium casino cinema bakery"),
    ("canoe", "floating on the", "Nile Amazon Danube Thames Rhine Mississippi"),
    ("jet", "grounded in", "Tokyo Seoul Dubai Sydney Bangkok Beijing"),
    ("yacht", "cruising off", "Cuba Malta Cyprus Sicily Jamaica Iceland"),
    ("scholar", "lecturing at", "Oxford Harvard Yale Princeton Cambridge Stanford"),
    ("horse", "grazing in the", "meadow orchard valley forest marsh vineyard"),
    ("orchestra", "touring", "Portugal Belgium Austria Denmark Croatia Romania"),
    ("freight train", "stopped in", "Denver Chicago Dallas Memphis Atlanta Detroit"),
    ("icebreaker", "crossing the", "Atlantic Pacific Baltic Arctic Caspian Adriatic"),
    ("trainee", "working in", "accounting marketing security catering shipping research"),
    ("balloon", "drifting over the", "Alps Andes Rockies Himalayas Sahara Pyrenees"),
    ("regiment", "stationed in", "Bavaria Normandy Tuscany Siberia Quebec Yorkshire"),
    ("parcel", "held in", "Lima Bogota Santiago Caracas Quito Montevideo"),
)


@dataclass(frozen=True)
class Skill:
    """A way to hide facts and ask about them. Its metric, `name`, is the share of right replies."""

    name: str
    facts: Callable[[Seed, list[Needle]], list[Needle]] = lambda seed, needles: needles
    """Given the packed task's needles, one at each depth, it returns facts with as many questions."""
    opens_reply: bool = True  # whether the answer must come first, so that listing candidates earns nothing
    one_word: bool = False  # whether the reply may be cut short
    counts: bool = False  # whether its questions are part of `score` and `likelihood`

    def metrics(self, reply: str, answer: str, others: Mapping[str, float]) -> dict[str, float]:
        """A reply's metrics. `others` are those that its text does not tell, such as the likelihood."""
        right = float((opens_with if self.opens_reply else exact_match)(reply, answer))
        return {**others, "score": right, self.name: right} if self.counts else {self.name: right}


def _spread(count: int, *seed: object) -> list[float]:
    """`count` evenly spaced percents, shuffled."""
    return [100 * (slot + 0.5) / count for slot in shuffled(range(count), *seed)]


def _lookup(seed: Seed, needles: list[Needle]) -> list[Needle]:
    """Many facts have one frame, and only the question names the one that is wanted."""
    count = max(_CODES, len(needles))
    names = [*invented_names(*seed)][MAX_UNLIKE:]  # no needle has one of these
    # No two codes begin with the same two digits, so that a slip into another's is never right.
    starts = shuffled(range(10, 100), "codes", *seed)
    facts = []
    for n, depth in enumerate(_spread(count, "lookup", *seed)):
        code = f"{starts[n]}{int(digest(names[n], *seed), 16) % 10**4:04}"
        question = f"What is the locker code of {names[n]}?" if n < len(needles) else ""
        facts.append(
            Needle(f"The locker code of {names[n]} is {code}.", question, "The code is", code, depth)
        )
    return facts


def _latest(seed: Seed, needles: list[Needle]) -> list[Needle]:
    """A thing is mentioned twice in the same words, and only position tells which mention is the later."""
    depths, taken = _spread(2 * len(needles), "latest", *seed), set(invented_names(*seed))
    names = [name for name in invented_names(*seed, "latest") if name not in taken]
    facts = []
    for n, (noun, state, places) in enumerate(shuffled(_THINGS, "things", *seed)[: len(needles)]):
        first, second = shuffled(places.split(), noun, *seed)[:2]
        earlier, later = sorted(depths[2 * n : 2 * n + 2])
        was, question = (
            f"the {noun} {names[n]} was {state}",
            f"Where was the {noun} {names[n]} the second time?",
        )
        facts.append(Needle(f"Later, {was} {first}.", depth=earlier))
        facts.append(Needle(f"Later, {was} {second}.", question, f"The second time, {was}", second, later))
    return facts


SKILLS = {
    "copy": Skill("copy", opens_reply=False, counts=True),
    "lookup": Skill("lookup", _lookup, one_word=True, counts=True),
    # It does not count, since a method that has lost the far text wins half of it by naming the nearer place.
    "latest": Skill("latest", _latest, one_word=True),
}


def skill_name(file: str) -> str:
    """A user's skill is named after its file."""
    name = Path(file).stem.lower()
    if not name.isidentifier() or name in (*SKILLS, TEXT_LOSS, "score", "likelihood", "alias", "name"):
        raise DopeError(f"skill_file={file} cannot name a metric {name!r}. Rename the file, as my_skill.py.")
    return name


def load_skill(file: str) -> tuple[Skill, str]:
    """The skill of a Python file that defines `facts(rng)`, and the file's source."""
    from dope_bench.methods.registry import blaming

    name, source, place = skill_name(file), read_text(file), f"skill_file={file}"
    module = sys.modules[f"dope_bench_skill_{name}"] = ModuleType(f"dope_bench_skill_{name}")
    module.__file__ = str(Path(file).expanduser())
    with blaming(place, Path(file).name):
        exec(compile(source, module.__file__, "exec"), vars(module))
    if not callable(getattr(module, "facts", None)):
        raise DopeError(f"{place} must define facts(rng), which returns the facts for one question.")

    def draw(rng: Random, depth: float, taken: set[str]) -> list[Needle]:
        for _ in range(_TRIES):
            with blaming(place, Path(file).name):
                rows = parse(list[dict[str, Any]], module.facts(rng), "facts(rng)")
                own = [_fact(row, depth) for row in rows]
            asked = [fact for fact in own if fact.question]
            if len(asked) != 1 or not words(asked[0].answer):
                raise DopeError(f"{place}: exactly one of the facts must have a question and an answer.")
            if asked[0].question not in taken:
                return own
        raise DopeError(f"{place} keeps asking {asked[0].question!r}. Let rng choose among more questions.")

    def facts(seed: Seed, needles: list[Needle]) -> list[Needle]:
        found: list[Needle] = []
        for n, needle in enumerate(needles):
            own = draw(Random(digest(name, *seed, n)), needle.depth, {fact.question for fact in found})
            found += [replace(fact, id=f"{seed[0]}-{seed[2]:04}-{n}") for fact in own]
        return found

    return Skill(name, facts), source


def _fact(row: dict[str, Any], depth: float) -> Needle:
    for key in row.keys() - set(_KEYS):
        raise unknown("key", key, _KEYS)
    text, question, lead_in, answer = (text_field(row.get(key), key, "A fact") for key in _KEYS[:4])
    if not text or not 0 <= (depth := parse(float, row.get("depth", depth), "depth")) <= 100:
        raise DopeError("A fact needs a text, and its depth is a percent from 0 to 100.")
    return Needle(text, question, lead_in or "The answer is", answer, depth)
