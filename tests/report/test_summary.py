"""A model's summary, its groups and averages, and their LaTeX."""

import csv
import math
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from dope_bench.kinds import Kind, Metric
from dope_bench.report.averages import overviews
from dope_bench.report.boards import build_boards
from dope_bench.report.conclusions import conclude
from dope_bench.report.tables import report_text, summary_table
from dope_bench.report.write import write_report
from dope_bench.runs.records import load_runs
from dope_bench.runs.run import Group
from dope_bench.tables import Best
from scripts.readme_results import ROOT
from tests.report.runs import RULER, mixed_run, packed_run, ruler_runs, suite_run

LEVELS = {"rope": 0.05, "dynamic_ntk": 0.5, "yarn": 0.5, "dca": 0.9, "self_extend": 0.6, "dope_all": 0.2}
# As in LongBench: a mean of two categories, of which the first has two tasks.
GROUP = Group(name="suite_16k", weights={"a_16k": 0.25, "b_16k": 0.25, "c_16k": 0.5}, metric="score")


def overview(runs):
    [found] = overviews(build_boards(runs))
    return found


def summary(runs):
    table = summary_table(overview(runs))
    return {row["Method"]: row for row in table.rows}, " ".join(table.remarks)


def members(method, a, b, c, group=GROUP, **fields):
    scores = {"a": [a] * 8, "b": [b] * 20, "c": [c] * 12}
    return [suite_run(method, task, own, groups=(group,), **fields) for task, own in scores.items()]


def perplexity_run(method, loss):
    kind = Kind(name="perplexity", ranks="text_loss", metrics={"text_loss": Metric(False, (0, None), True)})
    run = suite_run(method, "perplexity", [loss] * 6, metric="text_loss", higher_is_better=False)
    curve = ((8192, 1.0), (16384, 2 * loss - 1))
    return replace(run, stated_kind=kind, samples=tuple(replace(s, curve=curve) for s in run.samples))


@pytest.mark.parametrize(("by_size", "expected"), [(False, 0.25 + 0.05 + 0.3), (True, (8 + 4 + 7.2) / 40)])
def test_a_group_is_weighted_as_its_authors_do_and_so_is_its_difference(by_size, expected):
    group = replace(GROUP, by_size=by_size)
    [board] = overview(members("dca", 1, 0.2, 0.6, group) + members("dynamic_ntk", 0, 0, 0, group)).groups
    row = board.row("dca")
    assert (row.run.score, row.difference.mean) == pytest.approx((expected, expected))
    assert row.interval[0] < expected < row.interval[1] and row.verdict == "better"


def test_a_group_is_scored_by_its_own_metric():
    def with_f1(run):
        more = {"f1,some_filter": 0.25}
        return replace(run, samples=tuple(replace(s, metrics=s.metrics | more) for s in run.samples))

    runs = members("dca", 1, 1, 1, replace(GROUP, metric="f1"))
    assert overview(list(map(with_f1, runs))).groups[0].first.score == 0.25
    assert not overview(runs).groups


def test_a_group_takes_all_its_members():
    runs = members("dca", 1, 1, 1) + members("dynamic_ntk", 0, 0, 0)
    assert not overview(runs + members("yarn", 1, 1, 1)[:2]).groups[0].row("yarn")
    rows, remarks = summary([run for run in runs if run.task != "c_16k"])
    assert "suite_16k" not in rows["dca"] and "No average for suite_16k" in remarks


def test_tasks_that_share_their_questions_are_no_more_evidence_than_one():
    scores = {"dca": [1, 1, 1, 0, 1, 0, 1, 1], "dynamic_ntk": [0, 1, 0, 0, 1, 1, 0, 1]}
    found = overview([suite_run(m, task, own) for m, own in scores.items() for task in RULER])
    [average], one = found.averages.values(), found.boards[0]
    assert average.row("dca").verdict == "no clear difference"
    assert average.row("dca").difference.interval == pytest.approx(
        one.row("dca").difference.interval, abs=0.08
    )


def test_a_large_task_lends_a_small_one_no_verdict():
    levels = {"dca": 1, "dynamic_ntk": 0}
    runs = [suite_run(m, task, [x] * n) for m, x in levels.items() for task, n in (("a", 3), ("b", 100))]
    assert overview(runs).averages["Average at 16k"].row("dca").verdict == "too few samples"


def test_a_groups_intervals_cover_the_truth():
    rng, levels, covered = np.random.default_rng(0), {"a": (10, 0.8), "b": (25, 0.2), "c": (15, 0.5)}, []
    for _ in range(150):
        runs = [
            suite_run(method, task, rng.random(size) < level + gain, groups=(GROUP,))
            for method, gain in (("dca", 0.1), ("dynamic_ntk", 0))
            for task, (size, level) in levels.items()
        ]
        row = overview(runs).groups[0].row("dca")
        covered.append([a <= x <= b for x, (a, b) in ((0.6, row.interval), (0.1, row.difference.interval))])
    assert np.mean(covered, axis=0).min() >= 0.93


def test_the_average_counts_a_group_once_no_loss_and_no_method_that_lacks_a_task():
    part = Group(name="part_16k", weights={"a_16k": 0.5, "b_16k": 0.5})
    runs = members("dca", 1, 0.2, 0.6) + members("dynamic_ntk", 0, 0, 0, part) + members("yarn", 1, 1, 1)
    runs += [suite_run(method, "other", [0.2] * 8) for method in ("dca", "dynamic_ntk")]
    rows, _ = summary([*runs, perplexity_run("dca", 3), perplexity_run("dynamic_ntk", 2)])
    averages = {name: row["Average at 16k"] for name, row in rows.items()}
    assert averages == {"dca": "0.400 ▲", "dynamic_ntk": "0.100", "yarn": ""}
    losses = [rows[name]["perplexity_16k (lower is better)"] for name in ("dca", "dynamic_ntk")]
    assert losses == [f"{math.exp(3):.2f} ▼", f"{math.exp(2):.2f}"]
    assert [isinstance(cell, Best) for cell in losses] == [False, True]


def test_the_winner_of_a_benchmark_is_that_of_its_average_at_the_longest_length():
    runs = ruler_runs({"dca": 0.2, "yarn": 0.9}, [16384]) + ruler_runs({"dca": 0.8, "yarn": 0.3}, [32768])
    for own, task in ((runs, "ruler_32k"), ([replace(run, groups=()) for run in runs], "13 tasks at 32k")):
        [found] = conclude(build_boards(own))
        assert found.sentences[0].startswith(f"On {task}, dca leads")
        assert found.apply_line == 'dope_bench.apply(model, method="dca", target_length="32k")'


def test_an_average_that_most_methods_lack_names_no_winner():
    runs = ruler_runs(LEVELS, [16384]) + [suite_run(m, "other", [1] * 8) for m in ("rope", "dynamic_ntk")]
    assert conclude(build_boards(runs))[0].sentences[0].startswith("On ruler_16k, dca leads")


def test_another_suites_task_at_1k_is_no_check_of_the_model():
    [found] = conclude(build_boards(ruler_runs({"rope": 0.3, "yarn": 0.3}, [1024])))
    assert "cannot do" not in " ".join(found.sentences)


def test_costs_add_up_over_the_same_tasks_and_unknown_is_not_zero():
    runs = members("dca", 1, 1, 1, seconds=10) + members("pi", 1, 1, 1, seconds=10)[:2]
    runs += members("yarn", 1, 1, 1, seconds=10)[:2] + members("yarn", 1, 1, 1)[2:]
    rows, _ = summary([*runs, *(suite_run(method, "d", [1], seconds=5) for method in ("dca", "pi", "yarn"))])
    assert [rows[name].get("Seconds") for name in ("dca", "yarn", "pi")] == ["35.0", None, None]
    assert rows["dca"]["Peak GiB"] == "1.00"


def test_cut_prompts_are_marked_in_the_terminals_summary():
    runs = members("dca", 1, 1, 1, notes={"cut": "3 prompts were cut"})
    text = report_text(build_boards(runs)).partition("Summary of")[2]
    assert "suite_16k †" in text and "3 prompts were cut" in text


def test_a_method_has_one_row_and_a_control_has_none():
    def short(method):
        return mixed_run(method, length=2048, settings={"target_length": 16384})

    control = packed_run("dope_all", settings={"order": "random"}, heads=("L0H0",))
    rows, remarks = summary([mixed_run("dca"), short("dca"), short("pi"), packed_run("dca"), control])
    assert sorted(rows) == ["dca", "pi"] and "set for 16k on nih_mixed_2k" in remarks
    rows, _ = summary([short("dca"), mixed_run("pi", length=2048)])
    assert sorted(rows) == ["dca (T=16k)", "pi"]


def test_the_summary_of_the_study_has_every_score_and_its_boards_verdicts():
    for found in overviews(build_boards(load_runs(ROOT / "results"))):
        columns = summary_table(found).columns
        for board in found.boards:
            marks = {"better": " ▲", "worse": " ▼"}
            expected = [f"{row.run.score:.3f}{marks.get(row.verdict, '')}" for row in board.contenders]
            assert sorted(filter(None, columns[board.first.task])) == sorted(expected)
        assert "random" not in " ".join(columns["Method"])


def test_a_group_has_a_row_in_the_csv_file_and_no_samples(tmp_path):
    write_report(build_boards(members("dca", 1, 0.2, 0.6)), tmp_path)
    rows, samples = ([*csv.DictReader((tmp_path / f"{n}.csv").open())] for n in ("leaderboard", "samples"))
    assert (rows[-1]["task"], rows[-1]["score"], len(samples)) == ("suite_16k", "0.6", 40)


def test_perplexity_is_drawn_by_position(tmp_path):
    write_report(build_boards([perplexity_run("dca", 1.0), perplexity_run("pi", 3.0)]), tmp_path)
    pixels = np.array(Image.open(tmp_path / "positions" / "perplexity_16k.png").convert("RGB"))
    pixels = pixels[:, : int(pixels.shape[1] * 0.8)]  # without the legend
    flat, rising = (np.ptp((pixels == own).all(-1).nonzero()[0]) for own in ((31, 119, 180), (255, 127, 14)))
    assert flat < 15 and rising > 300
    assert 'href="positions/perplexity_16k.pdf"' in (tmp_path / "index.html").read_text()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex on PATH")
@pytest.mark.parametrize("runs", [lambda: load_runs(ROOT / "results"), lambda: ruler_runs(LEVELS)])
def test_latex_fits_an_articles_page_unscaled_under_one_line_captions(runs, tmp_path, no_figures):
    write_report(build_boards(runs()), tmp_path)
    text = (tmp_path / "leaderboard.tex").read_text()
    assert (tmp_path / "summary.tex").read_text().strip() in text
    assert not re.search(r"box|\\scriptsize|\\tiny", text)
    labels = re.findall(r"\\label\{(.*?)\}", text)
    assert len(set(labels)) == text.count(r"\begin{table}")
    # In a box, a caption that needs a second line overflows.
    preamble = r"\documentclass{article}\usepackage{array,booktabs}\makeatletter"
    preamble += r"\renewcommand\@makecaption[2]{\hbox to\hsize{\hfil #1: #2\hfil}}"
    (tmp_path / "paper.tex").write_text(preamble + r"\begin{document}\input{leaderboard}\end{document}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    log = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, timeout=120, check=True
    ).stdout
    assert not re.findall(".*(?:Overfull|too large).*", log)
