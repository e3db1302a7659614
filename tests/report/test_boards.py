import re
from dataclasses import replace

import pytest
import yaml

from dope_bench.errors import DopeError
from dope_bench.files import data_dir
from dope_bench.report.averages import overviews
from dope_bench.report.boards import build_boards
from dope_bench.report.paper import Reported, reported_for
from dope_bench.report.stats import Difference
from dope_bench.report.tables import board_tables, difference_text
from dope_bench.runs.run import Model
from dope_bench.tables import as_text
from tests.report.runs import MODEL, make_run, with_other_prompts, without_samples

LLAMA = Model(name="meta-llama/Meta-Llama-3-8B-Instruct")
QWEN = Model(name="Qwen2.5-Math-7B")
PI = make_run("pi")


def board_table(board):
    return board_tables(board)[0]


def verdicts(board):
    return {row.label: row.verdict for row in board.rows}


def test_rows_are_ranked_and_set_against_dynamic_ntk():
    scores = {"pi": 0.1, "dynamic_ntk": 0.6, "dca": 0.9, "yarn": 0.6}
    (board,) = build_boards([make_run(method, score) for method, score in scores.items()])
    assert [(row.rank, row.label, row.verdict) for row in board.rows] == [
        (1, "dca", "better"),
        (2, "dynamic_ntk", "reference"),
        (2, "yarn", "no clear difference"),
        (4, "pi", "worse"),
    ]
    assert board.rows[0].difference.mean == pytest.approx(0.3)


def test_pairing_is_by_document_and_finds_what_separate_intervals_hide():
    base = make_run(score=lambda needle, depth, length: needle / 10)
    rival = make_run("dca", lambda needle, depth, length: needle / 10 + 0.1)
    (board,) = build_boards([base, replace(rival, samples=rival.samples[::-1])])
    assert board.rows[0].interval[0] < board.rows[1].interval[1]
    assert verdicts(board)["dca"] == "better"


@pytest.mark.parametrize(
    ("interval", "shown"),
    [
        ((-0.06, -0.003), "[-0.06, -0.003]"),
        ((0.0002, 0.06), "[+0.0002, +0.06]"),
        ((-0.06, 0.003), "[-0.06, +0.00]"),
    ],
)
def test_an_interval_that_excludes_zero_is_not_rounded_onto_it(interval, shown):
    assert shown in difference_text(Difference(sum(interval) / 2, interval))


def test_two_needles_are_too_few_for_any_verdict():
    (board,) = build_boards([make_run(score=0, needles=2), make_run("dca", 1, needles=2)])
    assert verdicts(board)["dca"] == "too few samples"
    assert [row.interval for row in board.rows] == [None, None]


def test_a_tables_verdicts_do_not_depend_on_the_other_tables():
    def first(tasks):
        scores = {"dynamic_ntk": 0.5, "pi": 0.2}
        runs = [make_run(m, score, needles=6, task=task) for task in tasks for m, score in scores.items()]
        return build_boards(runs)[0].rows[1]

    assert first("abcdefgh").difference == first("a").difference
    assert first("a").verdict == "worse"


def test_the_reference_is_the_plain_row_or_the_one_named():
    runs = [make_run(score=0.2), make_run(settings={"target_length": 4096}), PI]
    assert build_boards(runs)[0].reference.label == "dynamic_ntk"
    assert build_boards(runs, "pi")[0].reference.label == "pi"
    with pytest.raises(DopeError, match="Did you mean 'pi'"):
        build_boards(runs, "pii")


def test_the_reference_may_be_a_method_that_one_row_has():
    scaled = [make_run("dca", settings={"logit_scale": scale}) for scale in (1.1, 1.2)]
    assert build_boards([PI, scaled[0]], "dca")[0].reference.label == "dca (logit_scale=1.1)"
    with pytest.raises(DopeError, match=r"Several rows are dca.*1\.1.*1\.2"):
        build_boards([PI, *scaled], "dca")


@pytest.mark.parametrize(
    ("odd", "reason"),
    [
        (replace(PI, model=replace(MODEL, id="weights-2")), "other weights"),
        (replace(PI, model=Model(name="huge", backend="hf")), "model huge, not tiny"),
        (replace(PI, model=replace(MODEL, dtype="bfloat16")), "dtype bfloat16"),
        (replace(PI, model=replace(MODEL, backend="hf", max_length=1024)), "prompts were cut"),
        (replace(PI, split="dev"), "dev split"),
        (replace(PI, task_version="2"), "task version 2, not 90"),
        (replace(PI, generation={"max_gen_toks": 9}), "max_gen_toks=9, not 50"),
        (with_other_prompts(PI), "other prompts"),
        (with_other_prompts(PI, chat_template="abc"), "chat template"),
        (with_other_prompts(PI, options=PI.options | {"sink_tokens": 9}), "sink_tokens=9, not 4"),
        (make_run("pi", needles=3), "30 documents, not 100"),
        (without_samples(PI), "--log_samples"),
    ],
)
def test_a_run_that_is_not_comparable_stands_apart_with_the_reason(odd, reason):
    main, apart = build_boards([odd, make_run(score=0.5), make_run("dca", 0.5)])
    assert (list(verdicts(main)), main.apart) == (["dynamic_ntk", "dca"], None)
    assert list(verdicts(apart)) == ["pi"]
    assert reason in apart.apart


def test_rows_with_one_label_are_told_apart():
    runs = [make_run("pi", label="pi", settings={"train_length": length}) for length in (1024, 2048)]
    assert list(verdicts(build_boards(runs)[0])) == ["pi (train_length=1024)", "pi (train_length=2048)"]


def test_rows_that_differ_in_a_model_argument_say_so():
    brief = replace(PI, model=replace(MODEL, args={"thinking_budget": 64}))
    assert list(verdicts(build_boards([make_run(), brief])[0])) == ["dynamic_ntk", "pi (thinking_budget=64)"]


@pytest.mark.parametrize("fingerprints", [("a", "b"), (None, None), ("a", None)])
def test_two_models_of_like_names_never_share_a_table(fingerprints):
    models = [
        Model(name=name, id=id_)
        for name, id_ in zip(
            ("smollm2-135m", "HuggingFaceTB/SmolLM2-135M-Instruct"), fingerprints, strict=True
        )
    ]
    boards = build_boards([make_run(model=model, task=task) for model in models for task in "ab"])
    assert [len(board.rows) for board in boards] == [1] * 4
    assert len(overviews(boards)) == 2


@pytest.mark.parametrize(
    ("change", "heading"),
    [
        ({}, "nih_noisy_2k: tiny, float32, 100"),
        ({"options": {"length": 2048}}, "nih_noisy_2k: tiny"),
        (
            {"task": "micl_synth_skip_16k", "options": {"length": 12288}},
            "_16k at 12k: tiny, float32, max_gen_toks=50",
        ),
        (
            {"split": "dev", "options": {"sink_tokens": 0, "depths": [0, 50]}},
            "(dev split, sink_tokens=0, depths=[0, 50])",
        ),
        ({"options": {"haystack": "laws.txt", "needle_count": 50}}, "(haystack=laws.txt, needle_count=50)"),
        ({"task": "other", "options": {"num_fewshot": 5}}, "other (num_fewshot=5): tiny, float32, 100"),
        (
            {"generation": {"until": ["."], "do_sample": False}, "chat_template": "a"},
            'until=["."], chat template',
        ),
        ({"model": replace(MODEL, args={"enable_thinking": True})}, "float32, enable_thinking=true, 100"),
    ],
)
def test_a_heading_holds_what_is_not_the_default(change, heading):
    assert heading in as_text(board_table(*build_boards([make_run(**change)]))).splitlines()[0]


def test_replies_with_no_words_or_no_end_are_counted():
    kinds = [(":", "stop")] * 12 + [("la la", "budget")] * 30 + [("", "thinking")] + [("七", "stop")] * 57
    samples = [replace(s, reply=reply, ending=end) for s, (reply, end) in zip(PI.samples, kinds, strict=True)]
    run = replace(PI, samples=tuple(samples))
    columns = board_table(*build_boards([run, make_run()])).columns
    assert (columns["Empty replies"], columns["Hit token limit"]) == (["0%", "12%"], ["", "30%"])
    assert columns["Still thinking"] == ["", "1%"]


def test_the_test_split_comes_first_even_when_outnumbered():
    tuning = [make_run(method, split="dev") for method in ("pi", "dca", "yarn")]
    assert [board.first.split for board in build_boards([*tuning, PI])] == ["test", "dev"]


def test_another_backend_joins_the_same_model_but_not_a_namesake():
    def stock(origin):
        return make_run(label="hf", model=Model(name="tiny", origin=origin, dtype="float32", backend="hf"))

    assert [len(board.rows) for board in build_boards([PI, stock("here")])] == [2]
    assert "another folder" in build_boards([stock("here"), stock("there")])[1].apart


def test_the_drop_pairs_a_method_with_itself_on_the_original_task():
    def original(method, **fields):
        return with_other_prompts(make_run(method, 0.9, task="nih_original_2k", **fields))

    noisy = [make_run(method, 0.5) for method in ("pi", "dca", "yarn", "rope")]
    others = [original("dca", model=replace(MODEL, id="weights-2")), original("yarn", needles=7)]
    drops = {row.label: row.drop for row in build_boards([*noisy, original("pi"), *others])[-1].rows}
    assert drops["pi"].mean == pytest.approx(0.4)
    assert [drops[label] for label in ("dca", "yarn", "rope")] == [None] * 3


def test_the_paper_stands_beside_its_own_experiments():
    assert reported_for(make_run("dope_all", task="nih_original_64k", model=LLAMA)) == (
        Reported(0.70083, (1, 3)),
    )
    short = make_run(
        "dope_all",
        task="nih_noisy_64k",
        model=LLAMA,
        settings={"calibration_length": "48k", "train_length": 8192},
    )
    assert reported_for(short) == (Reported(0.43, (3,)),)
    many_shot = make_run(
        task="micl_math_skip_8k", model=QWEN, metric="acc", generation={"max_gen_toks": 2048}
    )
    assert reported_for(many_shot) == (Reported(0.37, (2,)), Reported(0.23, (4,)))


@pytest.mark.parametrize(
    "change",
    [
        {"model": MODEL},
        {"model": Model(name=LLAMA.name + "+adapter")},
        {"task": "nih_original_32k"},
        {"split": "dev"},
        {"options": {"length": 1024}},
        {"generation": {"max_gen_toks": 4}},
        {"settings": {"num_heads": 4}},
        {"settings": {"train_length": 1024}},
        {"settings": {"order": "random"}},
        {"settings": {"base": "yarn"}},
    ],
)
def test_the_paper_stands_beside_nothing_else(change):
    assert reported_for(make_run("dope_all", **{"task": "nih_original_64k", "model": LLAMA} | change)) == ()


def test_every_listed_figure_can_be_reached_by_a_run():
    for table in yaml.safe_load((data_dir() / "paper.yaml").read_text())["tables"]:
        for row in table["rows"]:
            for task, score in zip(row.get("tasks", table["tasks"]), row["scores"], strict=True):
                model = Model(name=table["model"])
                run = make_run(needles=0, task=task, model=model, settings=row["settings"], generation={})
                run = replace(run, metric=run.kind.ranks)
                assert round(score / table["scale"], 5) in [found.score for found in reported_for(run)]


def test_every_listed_figure_is_in_the_papers_table(shared):
    source = (shared / "paper" / "dope.tex").read_text()
    printed = re.findall(r"\\begin\{tabular\}.*?\\end\{tabular\}", source, re.DOTALL)
    for table, text in zip(
        yaml.safe_load((data_dir() / "paper.yaml").read_text())["tables"], printed, strict=True
    ):
        rows = [row for row in table["rows"] if row["settings"]["method"].startswith("dope_")]
        lines = "\n".join(line for line in text.splitlines() if line.startswith(r"\textsc{DoPE}"))
        assert [s for row in rows for s in row["scores"]] == list(map(float, re.findall(r"\d+\.\d+", lines)))


def processor_remarks(dtype, *processors):
    model = replace(MODEL, dtype=dtype)
    rows = zip(("dynamic_ntk", "pi", "yarn"), (0.9, 0.5, 0.1), processors, strict=True)
    [board] = build_boards([make_run(name, score, model=model, processors=on) for name, score, on in rows])
    return " ".join(remark for remark in board_table(board).remarks if "sinks" not in remark)


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_a_table_in_half_precision_says_which_rows_ran_on_which_processor(dtype):
    remark = processor_remarks(dtype, ("H100",), ("A100",), ("A100", "H100"))
    assert dtype in remark
    assert remark.endswith("On A100: pi; yarn. On H100: dynamic_ntk; yarn.")


def test_processors_go_unnamed_in_float32_and_unless_they_are_known_to_differ():
    assert processor_remarks("float32", ("H100",), ("A100",), ("A100",)) == ""
    assert processor_remarks("bfloat16", ("H100",), ("H100", "unknown"), ()) == ""
