"""The scorer on MATH and on labelled model outputs, where those lie beside the checkout."""

import json
from pathlib import Path

import pytest

from dope_bench.scoring import grade_math, read_gold

DATA = Path(__file__).parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")


def rows(name):
    with (DATA / name).open(encoding="utf-8") as lines:
        return [json.loads(line) for line in lines]


@pytest.mark.parametrize(("name", "share"), [("reported", 1), ("disputed", 34 / 36), ("agreed", 0.995)])
def test_labelled_outputs(name, share):
    cases = rows(f"answers/{name}.jsonl")
    right = sum(grade_math(case["response"], case["gold"]) == case["verdict"] for case in cases)
    assert right / len(cases) >= share


def test_every_usable_gold_equals_itself():
    golds = [read_gold(row["solution"]) for split in ("train", "test") for row in rows(f"math/{split}.jsonl")]
    left_out = [gold for gold in golds if gold.answer is None]
    assert all(gold.reason for gold in left_out)
    assert len(left_out) < len(golds) / 200
    answers = {gold.answer for gold in golds} - {None}
    assert [answer for answer in answers if not grade_math(rf"$\boxed{{{answer}}}$", answer)] == []
