import re
from collections import Counter

import pytest

from dope_bench import DopeError
from dope_bench.prompts import nih
from dope_bench.prompts.mixed import LOSS_TOKENS, MixedPrompts
from dope_bench.prompts.nih import PackedPrompts
from dope_bench.prompts.options import Options
from dope_bench.prompts.tokens import TEMPLATE_TOKENS, Tokens
from tests.prompts.support import STYLES, count, prose, tokenizer, write_lines

ASKED = ("copy", "lookup", "latest")


@pytest.fixture
def mixed(haystack):
    def build(length=4096, style="bytes", builder=MixedPrompts, **options):
        options = Options.parse({"haystack": haystack, "haystacks": 2} | options)
        built = builder(Tokens(tokenizer(style)), options, length)
        return [(document, built.prompt(document)) for document in built.documents]

    return build


def text_of(prompt):
    return prompt.split("\n\nQuestion: ")[0]


def of(skill, pairs):
    return [(doc, text_of(prompt)) for doc, prompt in pairs if doc["skill"] == skill]


def test_a_haystack_asks_each_skill_equally_often_in_turns_and_then_for_its_loss(mixed):
    pairs = mixed()
    assert [doc["skill"] for doc, _ in pairs] == [*ASKED * 10, "text_loss"] * 2
    assert len({doc["id"] for doc, _ in pairs}) == 62
    texts = {(doc["cluster"], text_of(prompt)) for doc, prompt in pairs}
    assert sorted(cluster for cluster, _ in texts) == ["test-0000", "test-0001"]
    assert len(MixedPrompts.outline(Options(haystacks=2), 4096)) == 62


@pytest.mark.parametrize(("style", "length"), [*zip(STYLES, [4096, 3000, 6000], strict=True)])
def test_every_request_fits_and_the_longest_nearly_fills_the_length(mixed, style, length):
    sizes = [
        count(prompt + doc["continuation"], style)
        if doc["skill"] == "text_loss"
        else count(prompt + nih.ANSWER + doc["lead_in"], style) + nih.NEW_TOKENS
        for doc, prompt in mixed(length, style)
    ]
    assert length - TEMPLATE_TOKENS - 40 <= max(sizes) <= length - TEMPLATE_TOKENS + 16


def test_the_needles_to_copy_are_the_packed_tasks(mixed):
    packed = [(doc["question"], doc["lead_in"], doc["answer"]) for doc, _ in mixed(builder=PackedPrompts)]
    assert [(doc["question"], doc["lead_in"], doc["answer"]) for doc, _ in of("copy", mixed())] == packed


def test_only_the_question_tells_which_of_sixteen_codes_is_wanted(mixed):
    pairs = of("lookup", mixed(haystacks=3))
    assert len({doc["lead_in"] for doc, _ in pairs}) == 1
    for doc, text in pairs:
        codes = dict(re.findall(r"code of (\w+) is (\d{6})\.", text))
        [name] = (name for name in codes if name in doc["question"])
        assert len(codes) == len({code[:2] for code in codes.values()}) == 16
        assert codes[name] == doc["answer"] and len(re.findall(rf"\b{name}\b", text)) == 1


def test_only_position_tells_which_of_two_places_is_the_later(mixed):
    pairs, spots = of("latest", mixed(haystacks=8)), []
    for doc, text in pairs:
        first, second = re.finditer(rf"Later, {doc['lead_in'].partition(', ')[2]} (\w+)\.", text)
        assert first[1] != second[1] == doc["answer"]
        assert doc["answer"] not in doc["question"] + doc["lead_in"]
        spots.append((first.start() / len(text), second.start() / len(text), first[1] < second[1]))
    earlier, later, alphabetical = zip(*spots, strict=True)
    assert min(earlier) < 0.05 and min(later) < 0.2 and max(earlier) > 0.8 and max(later) > 0.95
    assert 0.35 < sum(alphabetical) / len(spots) < 0.65


def test_a_questions_depth_is_where_its_fact_lies(mixed):
    for doc, prompt in mixed(16384, haystacks=1):
        if doc["question"]:
            assert doc["answer"] in doc["needle"]
            text = text_of(prompt)
            assert 100 * text.index(doc["needle"]) / len(text) == pytest.approx(doc["depth"], abs=8)


def test_the_loss_is_of_the_text_that_follows_and_the_same_at_every_length(mixed, haystack):
    short, long = of("text_loss", mixed(3000)), of("text_loss", mixed(16384))
    assert len({doc["continuation"] for doc, _ in short}) == 2
    for (doc, text), (other, _) in zip(short, long, strict=True):
        assert doc["continuation"] == other["continuation"] and doc["continuation"] not in text
        assert doc["answer_tokens"] == count(text + doc["continuation"]) - count(text)
        assert LOSS_TOKENS - 10 <= doc["answer_tokens"] <= LOSS_TOKENS + 2
        source = haystack.read_text()
        before = source[: source.index(doc["continuation"])]
        assert before.rsplit(". ", 1)[1] in text[-600:]


def test_a_repeated_haystack_gives_no_loss_since_the_model_has_read_that_text(mixed, tmp_path, caplog):
    (short := tmp_path / "short.txt").write_text(prose(40))
    assert Counter(doc["skill"] for doc, _ in mixed(haystack=short)) == dict.fromkeys(ASKED, 20)
    assert "text_loss is left out" in caplog.text
    with pytest.raises(DopeError, match="too short to go on with unseen text"):
        mixed(haystack=short, skills="copy+text_loss")


def test_choosing_skills_or_more_haystacks_changes_no_prompt(mixed):
    whole = {doc["id"]: prompt for doc, prompt in mixed(haystacks=3)}
    some = mixed(skills="Text_Loss, lookup")
    assert {doc["skill"] for doc, _ in some} == {"lookup", "text_loss"}
    assert all(whole[doc["id"]] == prompt for doc, prompt in some)


def test_the_splits_share_no_question(mixed):
    test, dev = ({doc["question"] for doc, _ in mixed(split=s, haystacks=3)} for s in ("test", "dev"))
    assert test & dev == {""}


@pytest.mark.parametrize("depths", [1, [0, 50, 100], 20])
def test_depths_set_how_often_each_skill_asks(mixed, depths):
    pairs, asked = mixed(8192, depths=depths), 3 if isinstance(depths, list) else depths
    assert Counter(doc["skill"] for doc, _ in pairs) == dict.fromkeys(ASKED, 2 * asked) | {"text_loss": 2}
    assert len({doc["id"] for doc, _ in pairs}) == len(pairs)


def test_a_users_needles_are_copied_with_no_special_token(mixed, tmp_path):
    row = {"needle": "The sign says <s> go home.", "question": "What does it say?", "answer": "go home"}
    pairs = mixed(needles=write_lines(tmp_path / "n.jsonl", [row]), depths=1, haystacks=1)
    assert pairs[0][0]["answer"] == "go home" and "The sign says < s> go home." in pairs[0][1]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"skills": "lokup"}, "Did you mean 'lookup'"),
        ({"skills": " , "}, "names nothing"),
        ({"skill": "copy"}, "Did you mean 'skills'"),
        ({"depths": 21}, "at most 20 questions"),
        ({"length": 1024}, "The nearest valid length is"),
    ],
)
def test_bad_options_are_refused(mixed, options, message):
    with pytest.raises(DopeError, match=message):
        mixed(**options)


BOAT = """
def facts(rng):
    boat, colour = rng.randrange(12), rng.choice(["red", "green"])
    return [
        {"text": f"Boat {boat} is moored at pier {boat + 50}.", "depth": 5},
        {"text": f"Pier {boat + 50} is {colour}.", "question": f"Colour for boat {boat}?", "answer": colour},
    ]
"""


def test_a_users_skill_is_hidden_and_asked_beside_ours(mixed, tmp_path):
    (path := tmp_path / "boat.py").write_text(BOAT)
    pairs, ours = mixed(skill_file=path), mixed()
    assert [doc["skill"] for doc, _ in pairs] == [*(*ASKED, "boat") * 10, "text_loss"] * 2
    assert [doc["id"] for doc, _ in pairs if doc["skill"] != "boat"] == [doc["id"] for doc, _ in ours]
    assert len({(doc["cluster"], doc["question"]) for doc, _ in of("boat", pairs)}) == 20
    for doc, text in of("boat", pairs):
        pier = int(re.search(r"\d+", doc["question"])[0]) + 50
        assert text.index(f"at pier {pier}.") / len(text) < 0.2 and f"Pier {pier} is {doc['answer']}." in text
        assert MixedPrompts.score(doc, [f" {doc['answer']}."]) == {"boat": 1}
        assert MixedPrompts.score(doc, [f" blue or {doc['answer']}"]) == {"boat": 0}
    assert mixed(skill_file=path, haystacks=1) == pairs[:41]
    assert of("boat", mixed(skill_file=path, skills="boat"))[0][1] == of("boat", pairs)[0][1]
    tuning = mixed(skill_file=path, split="dev")
    assert [doc["needle"] for doc, _ in of("boat", tuning)] != [doc["needle"] for doc, _ in of("boat", pairs)]


@pytest.mark.parametrize(
    ("name", "source", "message"),
    [
        ("lookup.py", BOAT, "Rename the file"),
        ("boat.py", "def fact(rng): ...", r"must define facts\(rng\)"),
        ("boat.py", BOAT.replace("randrange", "range"), "boat.py, line 3: AttributeError"),
        ("boat.py", BOAT.replace("randrange(12)", "randrange(3)"), "among more questions"),
        ("boat.py", BOAT.replace('"answer"', '"answers"'), "Did you mean 'answer'"),
        ("boat.py", BOAT.replace('"depth": 5', '"question": "Why?"'), "exactly one of the facts"),
        ("boat.py", BOAT.replace('"depth": 5', '"depth": 500'), "from 0 to 100"),
        ("boat.py", "def facts(rng): return 'A boat.'", "valid list"),
    ],
)
def test_a_faulty_skill_file_is_refused(mixed, tmp_path, name, source, message):
    (tmp_path / name).write_text(source)
    with pytest.raises(DopeError, match=message):
        mixed(skill_file=tmp_path / name)
