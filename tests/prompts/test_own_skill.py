"""The manual's example of a skill, from its file to the report."""

import json
import re
from pathlib import Path

import pytest

from dope_bench import load_runs
from dope_bench.cli import main
from tests.pinned.support import blank_figures
from tests.tiny import save_tiny

MANUAL = (Path(__file__).parents[2] / "docs" / "tasks.md").read_text()


@pytest.fixture(autouse=True)
def skill_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("colour.py").write_text(re.search(r"(?s)# colour.py\n(.*?)```", MANUAL)[1])


def test_compare_reports_the_skill_and_keeps_it_out_of_the_score(haystack, capsys):
    save_tiny(Path("model"), max_position_embeddings=2048)
    command = "compare model --task mixed --metadata skill_file=colour.py --length 2500 --methods yarn"
    small = f"--haystacks 1 --metadata depths=2,haystack={haystack} --gen_kwargs max_gen_toks=2 --device cpu"
    with blank_figures():
        assert main([*command.split(), *small.split(), "--output", "out"]) == 0
    assert "colour" in capsys.readouterr().out.replace("colour.py", "")
    for run in load_runs(["out"]):
        assert run.metric == "score" and "skill_file" in run.files
        asked = [sample for sample in (*run.samples, *run.unranked) if sample.id.startswith("colour/")]
        assert [list(sample.metrics) for sample in asked] == [["colour"]] * 2
    assert "colour" in Path("out/report/leaderboard.json").read_text().replace("colour.py", "")


def test_a_suite_runs_no_skill_file_unless_it_is_trusted(capsys):
    Path("colour.py").write_text("open('ran', 'w').close()")
    suite = {"tasks": ["nih_mixed_2k"], "methods": ["rope"], "metadata": {"skill_file": "colour.py"}}
    Path("suite.yaml").write_text(json.dumps(suite))
    assert main(["run", "suite.yaml", "--dry-run"]) != 0
    assert "--trust_remote_code" in capsys.readouterr().err and not Path("ran").exists()
