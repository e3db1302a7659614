"""Lookup among look-alikes: many facts have one frame, and only the question names the one that is wanted."""

from dope_bench._prompts.mixed.skill import Fact, Lot, Skill
from dope_bench._prompts.nih.generator import MAX_UNLIKE, invented_names
from dope_bench._prompts.ordering import digest

FACTS = 16
FRAME = "The locker code of {name} is {code}."
QUESTION = "What is the locker code of {name}?"
LEAD_IN = "The code is"


def _facts(lot: Lot) -> list[Fact]:
    count = max(FACTS, len(lot.depths))
    names = [*invented_names(*lot.seed)][MAX_UNLIKE:][:count]  # no needle has one of these
    # No two codes begin with the same two digits, so that a slip into another's is never right.
    starts = lot.shuffled(range(10, 100), "codes")
    facts = []
    for number, (name, place) in enumerate(zip(names, lot.places(count, "lookup"), strict=True)):
        code = f"{starts[number]}{int(digest(name, *lot.seed), 16) % 10**4:04}"
        fact = lot.fact(place, FRAME.format(name=name, code=code), QUESTION.format(name=name), LEAD_IN, code)
        facts.append(fact if number < len(lot.depths) else fact._replace(asked=None))
    return facts


LOOKUP = Skill("lookup", _facts)
