"""The skills of the mixed task: copying, lookup and order.

Each thing has a frame and places of its own. So finding its two mentions is as easy as copying, and what is
left is to choose between them.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from dope_bench.prompts.needles import MAX_UNLIKE, Needle, invented_names
from dope_bench.prompts.options import Options
from dope_bench.prompts.tokens import Item, digest, shuffled
from dope_bench.scoring.metrics import skill_metrics

# What a skill of the mixed task consists of.


class Fact(NamedTuple):
    """A sentence to hide, at `place` percent of the haystack."""

    place: float
    text: str
    asked: Needle | None = None  # the question that it answers, if there is one


@dataclass(frozen=True)
class Lot:
    """What one haystack's facts are drawn from."""

    options: Options
    number: int
    depths: tuple[float, ...]  # a skill asks as many questions as there are depths
    needles: list[Needle]  # those of the packed task's haystack of this number

    @property
    def seed(self) -> tuple[str, int, int]:
        return self.options.split, self.options.data_seed, self.number

    def shuffled(self, items: Iterable[Item], purpose: str) -> list[Item]:
        return shuffled(items, purpose, *self.seed)

    def places(self, count: int, purpose: str) -> list[float]:
        """`count` evenly spaced percents, shuffled."""
        return [100 * (slot + 0.5) / count for slot in self.shuffled(range(count), purpose)]

    def fact(self, place: float, text: str, question: str, lead_in: str, answer: str) -> Fact:
        """A fact with its question. `lead_in` starts the reply."""
        name = f"{self.options.split}-{self.number:04}-{place:.0f}"
        return Fact(place, text, Needle(name, self.options.split, text, question, lead_in, answer))


@dataclass(frozen=True)
class Skill:
    """A way to hide facts and ask about them. Its score is the share of right replies."""

    name: str  # also that of its metric, which tasks/_nih_mixed.yml must list
    facts: Callable[[Lot], list[Fact]]
    short: bool = True
    """Whether the answer must open the reply, so that listing candidates earns nothing."""
    counts: bool = True
    """Whether its questions are part of `score` and `likelihood`."""

    def metrics(self, reply: str, answer: str, others: Mapping[str, float]) -> dict[str, float]:
        """A reply's metrics. `others` are those that its text does not tell, such as the likelihood."""
        found = {**others, **skill_metrics(reply, answer, self.name, self.short)}
        return found if self.counts else {self.name: found[self.name]}


# Copying: go on with a needle, given its first words.


def _copy_facts(lot: Lot) -> list[Fact]:
    return [Fact(depth, needle.text, needle) for depth, needle in zip(lot.depths, lot.needles, strict=True)]


COPY = Skill("copy", _copy_facts, short=False)


# Order: a thing is placed twice, in the same words, and only position tells which mention is the later.


LATEST_FRAME = "Later, the {thing} was {state} {place}."
LATEST_QUESTION = "Where was the {thing} the second time?"
LATEST_LEAD_IN = "The second time, the {thing} was {state}"

# A thing, what it does, and where. All of it is model-written.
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


def _latest_facts(lot: Lot) -> list[Fact]:
    count = len(lot.depths)
    slots, taken = lot.places(2 * count, "latest"), set(invented_names(*lot.seed))
    names = [name for name in invented_names(*lot.seed, "latest") if name not in taken]
    facts = []
    for number, (noun, state, places) in enumerate(lot.shuffled(_THINGS, "things")[:count]):
        words = {"thing": f"{noun} {names[number]}", "state": state}
        first, second = lot.shuffled(places.split(), noun)[:2]
        earlier, later = sorted(slots[2 * number : 2 * number + 2])
        text, asking = (
            LATEST_FRAME.format(**words, place=second),
            (LATEST_QUESTION.format(**words), LATEST_LEAD_IN.format(**words)),
        )
        facts += [
            Fact(earlier, LATEST_FRAME.format(**words, place=first)),
            lot.fact(later, text, *asking, second),
        ]
    return facts


# A method that has lost the far text wins half of it, by naming the nearer place.
LATEST = Skill("latest", _latest_facts, counts=False)


# Lookup among look-alikes: many facts have one frame, and only the question names the one that is wanted.


FACTS = 16
LOOKUP_FRAME = "The locker code of {name} is {code}."
LOOKUP_QUESTION = "What is the locker code of {name}?"
LOOKUP_LEAD_IN = "The code is"


def _lookup_facts(lot: Lot) -> list[Fact]:
    count = max(FACTS, len(lot.depths))
    names = [*invented_names(*lot.seed)][MAX_UNLIKE:][:count]  # no needle has one of these
    # No two codes begin with the same two digits, so that a slip into another's is never right.
    starts = lot.shuffled(range(10, 100), "codes")
    facts = []
    for number, (name, place) in enumerate(zip(names, lot.places(count, "lookup"), strict=True)):
        code = f"{starts[number]}{int(digest(name, *lot.seed), 16) % 10**4:04}"
        fact = lot.fact(
            place,
            LOOKUP_FRAME.format(name=name, code=code),
            LOOKUP_QUESTION.format(name=name),
            LOOKUP_LEAD_IN,
            code,
        )
        facts.append(fact if number < len(lot.depths) else fact._replace(asked=None))
    return facts


LOOKUP = Skill("lookup", _lookup_facts)
