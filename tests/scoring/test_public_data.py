"""The scorer on MATH and on labelled model outputs, where those lie beside the checkout."""

import jsonlines
import pytest

from dope_bench import grade_math, read_gold
from dope_bench.scoring.math.notation import find_boxes


@pytest.fixture
def rows(shared):
    def read(name):
        with jsonlines.open(shared / "data" / name) as file:
            return list(file)

    return read


@pytest.mark.parametrize(
    ("name", "share"), [("reported", 1), ("found", 1), ("found-2", 1), ("disputed", 1), ("agreed", 0.995)]
)
def test_labelled_outputs(rows, name, share):
    cases = rows(f"answers/{name}.jsonl")
    right = sum(
        grade_math(case["response"], case["gold"]) == case.get("verdict", case.get("correct"))
        for case in cases
    )
    assert right / len(cases) >= share


def test_real_outputs_without_their_box_keep_their_answer_and_gain_none(rows):
    found, lucky = [], []
    for case in rows("answers/agreed.jsonl")[::6]:
        text, boxes = case["response"], find_boxes(case["response"])
        if len(boxes) == 1:
            right = grade_math(text[: boxes[0].start] + boxes[0].content + text[boxes[0].end :], case["gold"])
            (found if case["verdict"] else lucky).append(right)
            lucky.append(grade_math(text[: boxes[0].start // 3], case["gold"]))
    assert sum(found) > 0.95 * len(found)
    assert sum(lucky) < 0.01 * len(lucky)


@pytest.mark.slow
def test_every_usable_gold_equals_itself(rows):
    golds = [read_gold(row["solution"]) for split in ("train", "test") for row in rows(f"math/{split}.jsonl")]
    left_out = [gold for gold in golds if gold.answer is None]
    assert all(gold.reason for gold in left_out)
    assert len(left_out) < len(golds) / 200
    answers = {gold.answer for gold in golds} - {None}
    assert [answer for answer in answers if not grade_math(rf"$\boxed{{{answer}}}$", answer)] == []
