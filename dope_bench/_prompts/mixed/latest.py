"""Order: a thing is placed twice, in the same words, and only position tells which mention is the later.

Each thing has a frame and places of its own. So finding its two mentions is as easy as copying, and what is
left is to choose between them.
"""

from dope_bench._prompts.mixed.skill import Fact, Lot, Skill
from dope_bench._prompts.nih.generator import invented_names

FRAME = "Later, the {thing} was {state} {place}."
QUESTION = "Where was the {thing} the second time?"
LEAD_IN = "The second time, the {thing} was {state}"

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


def _facts(lot: Lot) -> list[Fact]:
    count = len(lot.depths)
    slots, taken = lot.places(2 * count, "latest"), set(invented_names(*lot.seed))
    names = [name for name in invented_names(*lot.seed, "latest") if name not in taken]
    facts = []
    for number, (noun, state, places) in enumerate(lot.shuffled(_THINGS, "things")[:count]):
        words = {"thing": f"{noun} {names[number]}", "state": state}
        first, second = lot.shuffled(places.split(), noun)[:2]
        earlier, later = sorted(slots[2 * number : 2 * number + 2])
        text, asking = (
            FRAME.format(**words, place=second),
            (QUESTION.format(**words), LEAD_IN.format(**words)),
        )
        facts += [Fact(earlier, FRAME.format(**words, place=first)), lot.fact(later, text, *asking, second)]
    return facts


# A method that has lost the far text wins half of it, by naming the nearer place.
LATEST = Skill("latest", _facts, counts=False)
