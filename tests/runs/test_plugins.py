"""Runs of a method whose code is not here."""

import os
import subprocess
import sys
from dataclasses import replace

from dope_bench.report.boards import build_boards
from dope_bench.report.conclusions import conclude
from dope_bench.runs.records import load_runs, read_run, write_run
from dope_bench.runs.results import runs_from_results
from tests.report.runs import packed_run, save

READ = {"method": "mine", "plugin": "/home/me/mine.py", "key_stride": 2, "share": "1/2", "sigma": 1.0}


def plugged(source, score=0.5, **changes):
    """A packed run, with the method that a results file of this plug-in gives."""
    record = {"mine": {"file": "/home/me/mine.py", "sha256": source * 64, "source": source}}
    dope = {"read": READ | changes, "plugins": record, "train_length": 256}
    results = {
        "config": {"dope": dope, "model_args": READ},
        "configs": {"t": {}},
        "results": {"t": {"acc,none": 1}},
    }
    (run,) = runs_from_results(results)
    assert not run.model.args
    return replace(packed_run(recall=score), label=run.label, settings=run.settings, plugins=run.plugins)


def test_its_fields_are_its_label_and_its_record_has_no_source(tmp_path):
    run = plugged("a")
    assert run.label == "mine (key_stride=2, share=1/2, sigma=1.0)"
    path = write_run(tmp_path, run)
    assert read_run(path).plugins == {"mine": {"file": "mine.py", "sha256": "a" * 64}}
    assert "/home" not in path.read_text()


def test_runs_of_other_sources_or_fields_neither_merge_nor_overwrite(tmp_path):
    runs = load_runs([save(tmp_path, plugged("a"), plugged("b"), plugged("a", key_stride=3))])
    (board,) = build_boards(runs)
    assert [row.label.replace(", share=1/2, sigma=1.0", "") for row in board.rows] == [
        "mine (key_stride=3)",
        "mine (key_stride=2) (source=aaaaaaaa)",
        "mine (key_stride=2) (source=bbbbbbbb)",
    ]


def test_a_winning_plug_in_is_given_with_the_users_own_path():
    text = str(*conclude(build_boards([plugged("a", 0.9), packed_run()]), {"plugin": "code/mine.py"}))
    assert "code/mine.py" in text and "key_stride=2" in text


def test_reading_runs_no_plug_in_be_it_a_file_or_installed(tmp_path, request):
    for name in ("mine", "installed"):
        (tmp_path / f"{name}.py").write_text("import os; os._exit(9)")
    (info := tmp_path / "installed-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: installed\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[dope_bench.methods]\ntheirs = installed\n")
    save(tmp_path / "runs", plugged("a"))
    old = request.config.rootpath / "tests" / "released" / "0.1.0" / "lm_eval"
    code = (
        f"from dope_bench.cli import main; print(main(['report', 'runs', {str(old)!r}]), flush=True); "
        "from dope_bench.methods.settings import Settings; Settings.parse({})"  # which does load it
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert "mine (key_stride=2" in done.stdout and done.stdout.endswith("\n0\n")
    assert done.returncode == 9
