"""`dope-bench compare` on a tiny model, whose window is 256 tokens."""

import hashlib
import re
from pathlib import Path

import pytest

from dope_bench.harness.lm import DopeLM
from dope_bench.methods.settings import Settings
from dope_bench.report.boards import build_boards
from dope_bench.runs.records import load_runs
from dope_bench.suites.comparison import Comparison
from dope_bench.suites.document import Overrides
from dope_bench.suites.suite import Tune
from tests.suites.support import files_of, names, write_plugin
from tests.tiny import save_tiny


def words(bench, *flags):
    small = f"--metadata depths=2,haystack={bench.haystack} --gen_kwargs max_gen_toks=3 --haystacks 2"
    return ["compare", str(bench.model), *small.split(), "--output", str(bench.folder / "out"), *flags]


def suite_of(bench, settings=None, lengths=(), task="", **asked):
    flags = Overrides({"pretrained": str(bench.model), **(settings or {})})
    return Comparison(flags, lengths, task).compare(**asked)


def test_it_states_the_cost_survives_ctrl_c_resumes_and_concludes(bench, stub, asked):
    command = words(bench, "--length", "700", "--methods", "rope,pi")
    asked.stop = 5
    assert bench.call(command) == 130
    assert (
        bench.out.index("an estimate") < bench.out.index("Page: ") < bench.out.index("only what was finished")
    )
    sizes = {(run.task, run.label): run.size for run in load_runs(bench.folder / "out")}
    assert sizes == {("nih_packed_1k", "rope"): 4, ("nih_packed_700", "rope"): 2, ("nih_packed_700", "pi"): 2}

    asked.stop = None
    assert bench.call(command) == 0, bench.err
    assert bench.calls == [2]
    runs = [run for run in load_runs(bench.folder / "out") if run.task == "nih_packed_700"]
    assert [(run.size, run.targets, run.samples[0].length) for run in runs] == [(4, (700,), 700)] * 2
    assert "nothing is recommended" in bench.out and "dope_bench.apply(" not in bench.out


def shown(bench):
    """The rows of the last command's page, as (task, label, documents)."""
    runs = [row.run for board in bench.boards for row in board.rows]
    return sorted((run.task.removeprefix("nih_packed_"), run.label, run.size) for run in runs)


def test_ctrl_c_leaves_an_earlier_page_alone(bench, stub, asked):
    (bench.folder / "out" / "report").mkdir(parents=True)
    asked.stop = 5
    assert bench.call(words(bench, "--length", "700", "--methods", "rope,pi")) == 130
    assert shown(bench) == [] and "recall" in bench.out


def test_ctrl_c_shows_no_run_of_another_model(bench, stub, monkeypatch):
    flags = ("--length", "700", "--methods", "pi")
    assert bench.call(words(bench, *flags)) == 0

    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr(DopeLM, "__init__", interrupt)
    bench.model = save_tiny(bench.folder / "other" / bench.model.name, initializer_range=0.1)
    assert bench.call(words(bench, *flags)) == 130
    assert shown(bench) == [] and "recall" not in bench.out


def test_ctrl_c_shows_no_stored_row_of_an_edited_plug_in(bench, stub, asked):
    plugin = write_plugin(bench.folder / "Mine.py")
    command = words(bench, "--length", "700", "--methods", "pi,halve_far", "--model_args", f"plugin={plugin}")
    assert bench.call(command) == 0, bench.err
    write_plugin(plugin, "/ 3")
    asked.stop = len(asked) + 3
    assert bench.call(command) == 130
    assert shown(bench) == [("1k", "rope", 4)]


def test_ctrl_c_shows_no_row_that_was_tuned_under_another_train_length(bench, stub, asked):
    fixed = "criterion=post_ntk_key,order=asc,entropy=1,spectrum=raw"
    command = words(bench, "--length", "700", "--methods", "pi", "--tune", "12", "--model_args", fixed)
    assert bench.call([*command, "--model_args", "train_length=128"]) == 0, bench.err
    assert any(label.endswith(", tuned") for _, label, _ in shown(bench))
    asked.stop = len(asked) + 1
    assert bench.call(command) == 130
    assert shown(bench) == []


def test_an_edited_plug_ins_old_rows_are_set_aside_and_kept(bench, stub):
    plugin, folder = write_plugin(bench.folder / "Mine.py"), bench.folder / "out"
    first, seen = plugin.read_text(), []
    command = words(
        bench, "--length", "700", "--methods", "rope,halve_far", "--model_args", f"plugin={plugin}"
    )
    for source in (first, f"{first}# a comment\n", first, f"{first}# a comment\n"):
        plugin.write_text(source)
        assert bench.call(command) == 0, bench.err
        seen += [path.read_bytes() for path in folder.glob("nih_packed_700/halve_far*.json")]
        [board] = build_boards(load_runs(folder / "nih_packed_700"))
        [row] = [row for row in board.rows if row.run.plugins]
        assert (len(board.rows) - 1, row.run.sources["halve_far"]) == (
            1,
            hashlib.sha256(source.encode()).hexdigest(),
        )
        assert "register_method" not in Path(row.run.source).read_text()
        assert len(load_runs(folder)) == 3
    assert sorted(seen) == sorted(text for name, text in files_of(folder).items() if "halve_far" in name)
    assert "was moved to" in bench.err and "earlier runs" not in bench.err


def test_the_length_that_is_advised_is_taken(bench, stub):
    assert bench.call(words(bench, "--length", "128", "--tune")) == 2
    advice = re.search(r"pass (--length \d+)\.", bench.err)[1]
    assert "--metadata" not in bench.err and bench.loads == 0
    assert bench.call(words(bench, *advice.split(), "--tune", "--dry-run")) == 0, bench.err


def test_a_vast_task_is_refused_before_any_other_is_built(bench, stub, monkeypatch):
    monkeypatch.setattr(
        "dope_bench.harness.evaluation.build_task", lambda *_: pytest.fail("A task was built.")
    )
    vast = ["compare", str(bench.model), "--model_args", "train_length=512k", "--haystacks", "1000"]
    assert bench.call(vast) == 2 and "the limits are" in bench.err


def test_by_default_the_strongest_methods_meet_at_two_and_four_windows(bench, stub):
    suite = suite_of(bench, {"train_length": 1536, "logit_scale": "logn"})
    anchor, *calls = suite.calls
    assert (anchor.row.settings, names(anchor.batch)) == (
        Settings("rope", train_length=1536),
        ("nih_packed_1k",),
    )
    assert {call.batch.first.name for call in calls} == {"nih_packed_3k", "nih_packed_6k"}
    assert {call.row.settings.logit_scale for call in calls} == {"logn"}
    methods = [call.row.settings.method for call in calls if call.batch == calls[0].batch]
    assert {"rope", "dynamic_ntk", "self_extend"} < set(methods)
    assert methods.count("dope_all") == 2  # with its control


def test_a_plug_ins_methods_join_the_default_ones(bench, stub):
    suite = suite_of(
        bench, {"plugin": str(write_plugin(bench.folder / "Mine.py")), "reach": 9}, lengths=(2048,)
    )
    [own] = [call.row.settings.relevant() for call in suite.calls if call.row.settings.plugin]
    assert (own["method"], own["Reach"]) == ("halve_far", 9)


def test_tuning_races_at_the_shortest_length_what_the_user_left_open(bench, stub):
    asked = {"lengths": (4096, 2048), "methods": ("dope_parts", "dope_gaussian"), "prefills": 50}
    [job] = [job for job in suite_of(bench, {"num_heads": 2}, **asked).jobs if isinstance(job, Tune)]
    assert [str(batch) for batch in job.dev + job.test] == [
        "nih_packed_2k (dev)",
        "nih_packed_2k",
        "nih_packed_4k",
    ]
    settings = [row.settings for row in job.rows]
    assert {(s.method, s.num_heads) for s in settings} == {("dope_parts", 2)}
    assert {s.entropy for s in settings} == {1, 8, "full", "bands"}  # its heads are too narrow for 32
    assert {s.entropy for s in settings if s.spectrum == "top"} == {8, "full", "bands"}
    assert {row.settings.method for row in job.rows[0].variants} == {"dope_gaussian"}


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--length 24kb", "--length='24kb'"),
        ("--length 2k --metadata sink_tokens=400", "The unscaled model runs nih_packed_1k"),
        ("--methods self-extend", "Did you mean 'self_extend'"),
        ("--model_args method=pi", "from --methods"),
        ("--model_args pretrained=other", "say different things"),
        ("--methods rope --model_args num_heads=2", "no row reads"),
        ("--metadata length=2k", "from --length"),
        ("--tune 2", "too few for a race"),
        ("--tune --model_args heads=L0H0", "leave heads="),
        ("--gpu h100", "needs --dry-run"),
        ("--backend vlm", "Did you mean 'vllm'"),
    ],
)
def test_a_bad_request_is_one_message_before_the_model_loads(bench, stub, flags, cause):
    assert bench.call(words(bench, *flags.split())) == 2
    assert cause in bench.err
    assert bench.loads == 0


def test_it_ends_with_the_commands_that_serve_the_winner(bench, stub, monkeypatch):
    monkeypatch.setattr("dope_bench.report.conclusions.works", lambda *_: True)
    secret = "--model_args", "token=hf_secret"
    assert bench.call(words(bench, "--length", "700", "--methods", "dca", *secret)) == 0, bench.err
    export, serve = bench.out.splitlines()[-2:]
    assert f'"{bench.model}"' in export and '"method": "dca"' in export and "--with-code" in export
    assert "hf_secret" not in bench.out + bench.err
    assert serve.startswith("vllm serve exported")
