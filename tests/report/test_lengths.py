import json
import re
from dataclasses import replace

import pytest
from PIL import Image

from dope_bench.report.boards import build_boards
from dope_bench.report.lengths import charts
from dope_bench.report.tables import chart_table
from tests.report.runs import MODEL, cli, packed_run, save, with_other_prompts

ANCHOR = packed_run("rope", 0.8, length=1024)


def curve(method, scores, **fields):
    return [packed_run(method, score, length=size * 1024, **fields) for size, score in scores.items()]


def drawn(runs):
    (chart,) = charts(build_boards(runs))
    return chart, chart.curves


@pytest.mark.parametrize(
    ("scores", "expected"),
    [
        ({2: 0.9, 4: 0.68, 8: 0.67}, "4k to under 8k"),
        ({2: 0.9, 4: 0.7}, "4k or more"),
        ({2: 0.6, 4: 0.1}, "under 2k"),
        ({2: 0.9, 4: 0.5, 8: 0.7}, "8k or more (not at 4k)"),
    ],
)
def test_the_effective_length_keeps_85_percent_of_the_unscaled_1k_score(scores, expected):
    chart, curves = drawn([ANCHOR, packed_run("pi", 1.0, length=1024, haystacks=7), *curve("dca", scores)])
    assert chart.effective_text(curves["dca"]) == expected


@pytest.mark.parametrize(
    ("anchors", "remark"),
    [
        ([], "add a run of method=rope on nih_packed_1k"),
        ([packed_run("rope", 0.3, length=1024)], "0.300 at 1k is too low"),
    ],
)
def test_without_a_sound_1k_score_no_length_is_effective(anchors, remark):
    table = chart_table(drawn([*anchors, *curve("dca", {2: 0.9, 4: 0.9})])[0])
    assert "Effective length" not in table.columns
    assert remark in table.remarks[0]


def test_a_tuned_row_is_one_curve_and_its_controls_are_none():
    runs = []
    for size, count in ((2, 1), (4, 3)):
        heads = tuple(f"L0H{head}" for head in range(count))
        label = f"dope_all ({count} heads), tuned"
        runs += curve("dope_all", {size: 0.7}, settings={"num_heads": count}, heads=heads, label=label)
        runs += curve("dope_all", {size: 0.1}, settings={"num_heads": count, "order": "random"}, heads=heads)
    _, curves = drawn(runs)
    assert {name: [p.length for p in found] for name, found in curves.items()} == {
        "dope_all, tuned": [2048, 4096]
    }


def test_one_tuning_is_one_curve_whichever_denoiser_wins_and_two_are_two():
    def tuned(method, size):
        return packed_run(method, length=size * 1024, notes={"tuned": "best of 9"})

    runs = [tuned("dope_all", 2), tuned("dope_parts", 4)]
    assert list(drawn(runs)[1]) == ["dope_all or dope_parts, tuned"]
    assert sorted(drawn([*runs, tuned("dope_all", 4)])[1]) == ["dope_all, tuned", "dope_parts, tuned"]


@pytest.mark.parametrize(
    "change",
    [
        {"model": replace(MODEL, id="weights-2")},
        {"split": "dev"},
        {"task_version": "2"},
        {"options": {"data_seed": 1, "sink_tokens": 4}},
        {"generation": {"max_gen_toks": 5}},
        {"chat_template": "abc"},
        {"task": "nih_packed_noisy_8k"},
    ],
)
def test_a_run_made_another_way_is_no_point_of_the_curve(change):
    chart, _ = drawn([*curve("dca", {2: 0.9, 4: 0.9}), replace(packed_run("dca", length=8192), **change)])
    assert chart.lengths == [2048, 4096]


def test_a_length_option_puts_a_point_where_it_really_ran():
    short = packed_run("dca", length=2048)
    longer = with_other_prompts(
        packed_run("dca", length=3000), task=short.task, options=short.options | {"length": 3000}
    )
    assert drawn([short, longer])[0].lengths == [2048, 3000]


def test_the_plot_is_on_the_page_and_in_a_file_and_one_haystack_is_called_one(tmp_path):
    runs = [ANCHOR, *curve("dca", {2: 0.9}), *curve("dca", {64: 0.7}, haystacks=1)]
    assert cli("report", save(tmp_path / "runs", *runs), "--output", tmp_path) == 0
    page = (tmp_path / "index.html").read_text()
    assert "0.700 (1 haystack)" in page and "64k or more (1 haystack)" in page
    assert re.findall(r'src="(.{22})', page) == ["data:image/png;base64,"]
    assert re.findall(r'colspan="1">(\d+k)<', page) == ["1k", "2k", "64k"] * 2  # a panel for each method
    for name in ("lengths/nih_packed", "heatmaps/nih_packed-by-length"):
        for suffix, mark in ((".png", b"\x89PNG"), (".svg", b"<svg"), (".pdf", b"%PDF")):
            assert mark in (tmp_path / f"{name}{suffix}").read_bytes()[:400]
    assert "(lengths/nih_packed.png)" in (tmp_path / "leaderboard.md").read_text()
    colours = Image.open(tmp_path / "lengths" / "nih_packed.png").convert("RGB").getcolors(1 << 20)
    assert {(31, 119, 180), (255, 127, 14)} <= {colour for _, colour in colours}  # matplotlib's first two
    (chart,) = json.loads((tmp_path / "leaderboard.json").read_text())["lengths"]
    assert [(c["name"], c["effective_length"]) for c in chart["curves"]] == [("dca", 65536), ("rope", 1024)]
