import os
from itertools import groupby

import pytest

from dope_bench.errors import DopeError
from dope_bench.prompts import nih
from dope_bench.prompts.calibration import calibration_tokens
from dope_bench.prompts.nih import PackedPrompts
from dope_bench.prompts.options import Options
from dope_bench.prompts.tokens import Tokens
from tests.prompts.support import STYLES, count, needle_prompts, tokenizer, write_lines


def packed(length=2048, style="bytes", noisy=False, **options):
    builder = PackedPrompts(Tokens(tokenizer(style)), Options.parse(options), length, noisy)
    return [(document, builder.prompt(document)) for document in builder.documents]


def lockers(folder, size, **change):
    rows = [
        {
            "needle": f"Locker {n} holds x{n} hats.",
            "question": f"What is in locker {n}?",
            "answer": f"x{n} hats",
        }
        for n in range(size)
    ]
    return write_lines(folder / "lockers.jsonl", [row | change for row in rows])


@pytest.mark.parametrize("style", STYLES)
def test_ten_questions_share_a_haystack_with_a_needle_at_each_depth(haystack, style):
    pairs = packed(4096, style, haystack=haystack, haystacks=2)
    groups = [list(group) for _, group in groupby(pairs, lambda pair: pair[0]["cluster"])]
    assert [[doc["depth"] for doc, _ in group] for group in groups] == [list(nih.DEPTHS)] * 2
    openings = set()
    for group in groups:
        [text] = {prompt.removesuffix(nih.QUESTION.format(doc["question"])) for doc, prompt in group}
        text = text.removeprefix(nih.INSTRUCTION)
        assert 4096 - 300 < count(text, style) <= 4096 - 200
        stretches = []
        for doc, _ in group:
            before, text = text.split(doc["needle"])
            stretches.append(before.strip())
            assert doc["answer"] in doc["needle"]
        assert all(stretch.endswith(".") for stretch in stretches[1:])
        whole = count(" ".join([*stretches, text]), style)
        for number, (doc, _) in enumerate(group, 1):
            assert count(" ".join(stretches[:number]), style) / whole == pytest.approx(
                doc["depth"] / 100, abs=0.02
            )
        openings.add(stretches[1][:200])
    assert len(openings) == 2 and len({doc["answer"] for doc, _ in pairs}) == 20


def test_a_haystack_is_the_same_however_many_follow(haystack):
    assert packed(haystack=haystack, haystacks=3)[:10] == packed(haystack=haystack, haystacks=1)


def test_noisy_is_its_twin_with_sinks_after_every_needle(haystack):
    plain, noisy = (packed(noisy=noisy, haystack=haystack, haystacks=1) for noisy in (False, True))
    twins = [(doc | {"sink_token": "<s>"}, prompt) for doc, prompt in plain]
    assert [(doc, prompt.replace("<s>", "")) for doc, prompt in noisy] == twins
    assert all(
        f"{doc['answer']}.<s><s><s><s>" in prompt and prompt.count("<s>") == 40 for doc, prompt in noisy
    )


@pytest.mark.parametrize("change", [{"split": "dev"}, {"data_seed": 1}])
def test_another_split_or_seed_has_other_needles_in_other_text(haystack, change):
    one, other = (packed(haystack=haystack, haystacks=1, **options) for options in ({}, change))
    assert not {doc["answer"] for doc, _ in one} & {doc["answer"] for doc, _ in other}
    assert one[0][1].split(one[0][0]["answer"])[1][:100] != other[0][1].split(other[0][0]["answer"])[1][:100]


def test_depths_in_any_order_and_a_haystack_that_must_repeat(tmp_path, caplog):
    (tmp_path / "short.txt").write_text("A short text. It has <s> in it.")
    pairs = packed(haystack=tmp_path / "short.txt", depths=[100, 0, 50], haystacks=1)
    places = [prompt.index(doc["answer"]) / len(prompt) for doc, prompt in pairs]
    assert places == pytest.approx([0.95, 0, 0.5], abs=0.06)
    assert "repeated" in caplog.text and "<s>" not in pairs[0][1]


def test_a_length_too_short_names_the_least_that_works(haystack):
    with pytest.raises(DopeError, match="10 needles.*nearest valid length") as error:
        packed(500, haystack=haystack, haystacks=3)
    least = int(str(error.value).split("length is ")[1].split(":")[0])
    assert all(count(prompt) + 50 < least for _, prompt in packed(least, haystack=haystack, haystacks=3))


def test_a_needle_file_is_dealt_out_in_order(tmp_path, haystack, caplog):
    pairs = packed(haystack=haystack, needles=lockers(tmp_path, 25))
    assert [(doc["haystack"], doc["answer"]) for doc, _ in pairs] == [
        (n // 10, f"x{n} hats") for n in range(20)
    ]
    assert all(doc["needle"] in prompt for doc, prompt in pairs)
    assert "using the first 20, as haystacks=2" in caplog.text


@pytest.mark.parametrize(
    ("size", "change", "options", "mend"),
    [
        (25, {}, {"haystacks": 3}, 'up to 30, or .*"haystacks": 2'),
        (4, {}, {}, 'up to 10, or .*"depths": 4'),
        (10, {"question": "What is there?", "lead_in": "There are"}, {}, "a question of its own"),
        (10, {}, {"split": "dev"}, "holds no dev needle"),
    ],
)
def test_a_needle_file_that_cannot_fill_the_haystacks_is_refused(tmp_path, size, change, options, mend):
    with pytest.raises(DopeError, match=mend):
        packed(needles=lockers(tmp_path, size, **change), **options)


def test_no_space_is_scored_where_the_needle_has_none(tmp_path, haystack):
    row = {"needle": "口令是紫色大象。", "question": "口令是什么？", "answer": "紫色大象"}
    [(doc, _)] = packed(haystack=haystack, depths=1, needles=write_lines(tmp_path / "n.jsonl", [row]))
    assert (doc["continuation"], doc["answer_tokens"]) == ("紫色大象", count("紫色大象"))


def test_needle_count_draws_generated_needles_or_a_files_first(tmp_path, haystack):
    pairs = needle_prompts(haystack=haystack, needle_count=23, depths=2)
    assert len(pairs) == 46 and len({doc["cluster"] for doc, _ in pairs}) == 23
    assert all(prompt.count(doc["needle"]) == 1 for doc, prompt in pairs)
    assert len(os.path.commonprefix([prompt for _, prompt in pairs[1::2]])) > 0.8 * len(pairs[1][1])
    own = {"haystack": haystack, "needles": lockers(tmp_path, 3), "depths": 1}
    assert [doc["answer"] for doc, _ in needle_prompts(needle_count=2, **own)] == ["x0 hats", "x1 hats"]
    with pytest.raises(DopeError, match="needle_count is 4, but .* has 3"):
        needle_prompts(needle_count=4, **own)


def test_text_with_a_generated_needle_cannot_calibrate(tmp_path, haystack):
    [(_, prompt)] = packed(haystack=haystack, haystacks=1, depths=1, data_seed=77, split="dev")
    saved = tmp_path / "prompt.txt"
    saved.write_text(prompt.replace(" ", "\n"))
    for source, options in ((str(saved), {}), ("nih", {"haystack": saved})):
        with pytest.raises(DopeError, match="which is scored"):
            calibration_tokens(source, tokenizer(), 4096, options=options)


@pytest.mark.parametrize(
    ("needle", "answer", "lead_in", "scored"),
    [
        ("The plan is row a boat and rest.", "Row a boat.", "", " row a boat"),
        ("The plan is Row a Boat.", "row a boat", "", " Row a Boat"),
        ("The plan is row a boat.", "row a boat.", "", " row a boat."),
        ("Boat fans say the plan is boat.", "Boat", "the plan is", " boat"),
        ("The plan is Tom’s red, new boat.", "Tom's red new boat", "The plan is", " Tom’s red, new boat"),
        ("The fee is $1,200 A Year.", "1200 a year", "The fee is", " $1,200 A Year"),
        ("The plan is to Row a boat.", "row a boat", "The plan is", " Row a boat"),
    ],
)
def test_the_likelihood_is_that_of_the_needles_own_spelling(
    tmp_path, haystack, needle, answer, lead_in, scored
):
    row = {"needle": needle, "question": "What is it?", "answer": answer, "lead_in": lead_in}
    [(doc, _)] = packed(haystack=haystack, depths=1, needles=write_lines(tmp_path / "n.jsonl", [row]))
    assert (doc["continuation"], doc["answer"]) == (scored, answer)
