"""The lm_eval command indexes lm-eval's own tasks unless it names only ours."""

import pytest
from lm_eval.config.evaluate_config import EvaluatorConfig
from lm_eval.tasks import TaskManager
from lm_eval.tasks._index import TaskIndex

from dope_bench.files import tasks_dir


@pytest.fixture
def searched(monkeypatch):
    """The folders that lm-eval asks to index. Its own is noted and left out, for speed."""
    folders, build = [], TaskIndex.build

    def noting(paths):
        folders.extend(paths)
        return build([path for path in paths if path.parent.name != "lm_eval"])

    monkeypatch.setattr(TaskIndex, "build", staticmethod(noting))
    return folders


def includes_lm_evals(folders):
    return any(folder.parent.name == "lm_eval" for folder in folders)


@pytest.mark.parametrize("tasks", ["nih_noisy_64k,micl_math_16k", ["nih_noisy_64k", "micl_math_16k"]])
def test_our_tasks_alone_skip_it_for_that_command_only(searched, tasks):
    config = EvaluatorConfig(tasks=tasks)
    config.process_tasks()
    assert config.tasks == ["nih_noisy_64k", "micl_math_16k"]
    assert searched == [tasks_dir()]
    TaskManager()
    assert includes_lm_evals(searched)


@pytest.mark.parametrize("tasks", ["nih_noisy_64k,gsm8k", "nih_nosy_64k", "nih_noisy_0k"])
def test_any_other_name_is_looked_for_everywhere(searched, tasks):
    with pytest.raises(ValueError, match="not found"):
        EvaluatorConfig(tasks=tasks).process_tasks()
    assert includes_lm_evals(searched)


def test_a_pattern_or_a_folder_of_the_users_keeps_it(searched, tmp_path):
    for arguments in ({"tasks": "nih_*"}, {"tasks": "nih_noisy_64k", "include_path": str(tmp_path)}):
        searched.clear()
        EvaluatorConfig(**arguments).process_tasks()
        assert includes_lm_evals(searched)


def test_every_file_is_named_after_its_task_and_groups_hold_only_ours():
    index = TaskManager(include_path=tasks_dir(), include_defaults=False).task_index
    for path in tasks_dir().rglob("[!_]*.yaml"):
        members = index[path.stem].cfg["task"]
        assert set([members] if isinstance(members, str) else members) <= index.keys()


def test_the_command_takes_our_tasks_at_any_length(searched):
    names = ["nih_mixed_3k", "nih_noisy_1500", "nih_original_grid_2k", "micl_synth_5k"]
    config = EvaluatorConfig(tasks=",".join(names))
    config.process_tasks()
    assert config.tasks == names and searched == [tasks_dir()]
