from dataclasses import replace

import pytest

from dope_bench.prompts.manyshot import ManyShotPrompts
from dope_bench.prompts.nih import NeedlePrompts
from dope_bench.prompts.problems import load_synth
from dope_bench.runs.migrate import rescored
from dope_bench.runs.run import Sample
from tests.report.runs import make_run


@pytest.mark.parametrize(
    "reply", [r"\boxed{@}", "It is @.", "", r"<think>\boxed{@}? No", r"<think>Hm.</think> \boxed{@}"]
)
@pytest.mark.parametrize(
    ("task", "score"), [("micl_synth_skip_4k", ManyShotPrompts.score), ("nih_noisy_2k", NeedlePrompts.score)]
)
def test_a_stored_reply_gets_the_score_that_its_task_would_give(task, score, reply):
    problem = load_synth(3).dev[0]
    sample = Sample(id="a", cluster=problem.id, metrics={}, reply=reply.replace("@", problem.answer))
    run = replace(
        make_run(task=task, options={"data_seed": 3}), samples=(sample,), answers={"a": problem.answer}
    )
    expected = score({"answer": problem.answer, "question": problem.text}, [sample.reply])
    assert rescored(run, "2").samples[0].metrics == expected
