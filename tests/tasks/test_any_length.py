"""A name with a length that has no YAML is its family's task at that length."""

import pytest
from lm_eval.tasks import TaskManager

from dope_bench import DopeError
from dope_bench.files import tasks_dir
from dope_bench.harness import evaluation as catalog
from dope_bench.kinds import calibration_source, our_config
from tests.tasks.support import load, manager, prompts


@pytest.mark.parametrize(
    ("name", "listed", "length"),
    [
        ("nih_mixed_3k", "nih_mixed_2k", 3072),
        ("nih_packed_noisy_1500", "nih_packed_noisy_1k", 1500),
        ("nih_original_2048", "nih_original_1k", 2048),
        ("nih_noisy_grid_2k", "nih_noisy_grid_24k", 2048),
        ("micl_synth_skip_3k", "micl_synth_skip_4k", 3072),
    ],
)
def test_it_asks_what_the_length_option_does(metadata, name, listed, length):
    options = metadata | {"depths": 2, "haystacks": 1}
    named, resized = load(name, options), load(listed, options | {"length": length})
    assert named.eval_docs[0]["context_length"] == length
    assert prompts(named, limit=2) == prompts(resized, limit=2)


def test_groups_take_any_length_and_may_hold_any(metadata, tmp_path):
    (tmp_path / "mine.yaml").write_text("group: mine\ntask: [nih_noisy_3k, micl_synth_5k]\n")
    found = TaskManager(include_path=[tasks_dir(), tmp_path], include_defaults=False, metadata=metadata)
    tasks = found.load(["mine"])["tasks"]
    assert {name: task.eval_docs[0]["length"] for name, task in tasks.items()} == {
        "nih_noisy_3k": 3072,
        "micl_synth_needle_5k": 5120,
        "micl_synth_skip_5k": 5120,
    }


def test_suites_and_stored_runs_know_it_too():
    entry = catalog.index_of(tasks_dir())["micl_synth_5120"]
    assert (entry.name, catalog.members_of(entry)[1]) == ("micl_synth_5k", "micl_synth_skip_5k")
    assert calibration_source(our_config("micl_synth_skip_5k")) == "synth"


def test_a_length_over_the_limit_is_refused(metadata):
    with pytest.raises(DopeError, match="2097152"):
        manager(metadata).load(["nih_noisy_3000k"])
