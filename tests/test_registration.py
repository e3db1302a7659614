"""Stock lm-eval finds the model and tasks. Import order matters, so most of these start a new Python."""

import os
import subprocess
import sys
import sysconfig
from importlib.metadata import entry_points
from pathlib import Path

import pytest

from dope_bench.files import tasks_dir

installed = pytest.mark.skipif(
    not Path(sysconfig.get_path("purelib"), "dope_bench_autoload.pth").exists(),
    reason="dope-bench is not installed in this environment; run `make setup`",
)

LIST_MODELS = """
from lm_eval.api.registry import get_model, model_registry
get_model("dummy")
print(*sorted({"dope", "hf"} & set(model_registry)))
"""


def python(*arguments, folder, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "DOPE_BENCH_NO_AUTOLOAD"}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=inherited | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@installed
@pytest.mark.parametrize(
    ("first", "switch", "expected"),
    [
        ("", "", "dope hf"),
        ("", "1", "hf"),
        ("import dope_bench", "1", "dope hf"),
        ("import lm_eval.api.registry, dope_bench", "1", "dope hf"),
        ("import lm_eval.models, dope_bench", "1", "dope hf"),
    ],
)
def test_dope_is_registered_beside_hf(first, switch, expected, tmp_path):
    assert python("-c", first + LIST_MODELS, folder=tmp_path, DOPE_BENCH_NO_AUTOLOAD=switch) == expected


@installed
@pytest.mark.parametrize(
    ("statement", "expected"),
    [("pass", ""), ("import dope_bench", "dope_bench"), ("import lm_eval.models", "dope_bench lm_eval")],
)
def test_nothing_loads_before_it_is_needed(statement, expected, tmp_path):
    heavy = "{'dope_bench', 'lm_eval', 'torch', 'transformers', 'sympy', 'datasets'}"
    code = f"import sys; {statement}; print(*sorted({heavy} & set(sys.modules)))"
    assert python("-c", code, folder=tmp_path) == expected


@installed
def test_broken_install_leaves_lm_eval_working(tmp_path):
    (tmp_path / "dope_bench.py").write_text("raise RuntimeError('broken')")
    assert python("-c", LIST_MODELS, folder=tmp_path) == "hf"


@pytest.mark.slow
@installed
def test_stock_command_lists_our_tasks_with_its_own_and_the_users(tmp_path):
    (tmp_path / "mine.yaml").write_text("task: task_of_my_own\n")
    listed = python("-m", "lm_eval", "ls", "tasks", "--include_path", ".", folder=tmp_path)
    names = {line.split("|")[1].strip() for line in listed.splitlines() if line.startswith("|")}
    assert {"nih_noisy_64k", "micl_math_16k", "hellaswag", "task_of_my_own"} <= names


@installed
def test_entry_points_load():
    import dope_bench

    assert entry_points(group="lm_eval.models")["dope"].load() is dope_bench.DopeLM


@pytest.fixture
def manager(monkeypatch):
    """`TaskManager`, spared the seconds that it takes to read lm-eval's own tasks."""
    from lm_eval.tasks import manager

    stock, build = Path(manager.__file__).parent, manager.TaskIndex.build
    skip_stock = staticmethod(lambda paths: build([path for path in paths if path != stock]))
    monkeypatch.setattr(manager.TaskIndex, "build", skip_stock)
    return manager.TaskManager


def test_users_task_overrides_ours(manager, tmp_path):
    (tmp_path / "mine.yaml").write_text("task: nih_noisy_64k\n")
    found = manager(None, [tmp_path])
    assert found.task_index["nih_noisy_64k"].yaml_path == tmp_path / "mine.yaml"
    assert "nih_original_64k" in found.all_tasks
    assert found.include_path == [tmp_path]


def test_our_tasks_count_as_defaults(manager):
    assert manager(include_defaults=False).all_tasks == []


def test_naming_our_folder_does_not_read_it_twice(manager, caplog):
    assert "nih_noisy_64k" in manager(include_path=str(tasks_dir())).all_tasks
    assert "overrides existing task" not in caplog.text
