"""`dope-bench compare` on a tiny model, whose window is 256 tokens."""

import shlex

import pytest

from dope_bench.runs.records import load_runs
from dope_bench.settings import Settings
from dope_bench.suites.arguments import parse_pairs
from dope_bench.suites.comparison import Comparison
from dope_bench.suites.jobs import Tune
from dope_bench.suites.plan import Plan
from dope_bench.suites.spec import Overrides
from tests.suites.support import write_plugin


def words(bench, *flags):
    small = f"--metadata depths=2,haystack={bench.haystack} --gen_kwargs max_gen_toks=3 --haystacks 2"
    return ["compare", str(bench.model), *small.split(), "--output", str(bench.folder / "out"), *flags]


def plan_of(bench, settings=None, **asked):
    return Plan(Comparison(Overrides({"pretrained": str(bench.model), **(settings or {})}), **asked).suite())


def test_it_states_the_cost_survives_ctrl_c_resumes_and_ends_in_advice(bench, asked):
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
    assert (bench.folder / "out" / "report" / "index.html").is_file()
    assert "cannot do this task even at 1k" in bench.out  # the model is random
    [advice] = [shlex.split(line) for line in bench.out.splitlines() if line.startswith("To use it")]
    arguments = parse_pairs([advice[advice.index("--model_args") + 1]], "the advice")
    assert (arguments["pretrained"], arguments["target_length"]) == (str(bench.model), 700)


def test_by_default_the_strongest_methods_meet_at_two_and_four_windows(bench):
    plan = plan_of(bench, {"train_length": 1536, "logit_scale": "logn"})
    anchor, *calls = plan.calls
    assert (anchor.row.settings, anchor.batch.tasks) == (
        Settings("rope", train_length=1536),
        ("nih_packed_1k",),
    )
    assert {call.batch.tasks[0] for call in calls} == {"nih_packed_3k", "nih_packed_6k"}
    assert {call.row.settings.logit_scale for call in calls} == {"logn"}
    methods = [call.row.settings.method for call in calls if call.batch == calls[0].batch]
    assert {"rope", "dynamic_ntk", "self_extend"} < set(methods)
    assert methods.count("dope_all") == 2  # with its control


def test_a_plug_ins_methods_join_the_default_ones(bench):
    plan = plan_of(
        bench, {"plugin": str(write_plugin(bench.folder / "Mine.py")), "reach": 9}, lengths=(2048,)
    )
    [own] = [call.row.settings.relevant() for call in plan.calls if call.row.settings.plugin]
    assert (own["method"], own["Reach"]) == ("halve_far", 9)


def test_tuning_races_at_the_shortest_length_what_the_user_left_open(bench):
    asked = {"lengths": (4096, 2048), "methods": ("dope_parts", "dope_gaussian"), "prefills": 50}
    [job] = [job for job in plan_of(bench, {"num_heads": 2}, **asked).jobs if isinstance(job, Tune)]
    assert [str(batch) for batch in job.dev + job.test] == [
        "nih_packed_2k (dev)",
        "nih_packed_2k",
        "nih_packed_4k",
    ]
    settings = [row.settings for row in job.contest.candidates]
    assert {(s.method, s.num_heads) for s in settings} == {("dope_parts", 2)}
    assert {s.entropy for s in settings} == {1, 8, "full"}  # its heads are too narrow for 32
    assert job.contest.tuning.also_try == ({"method": "dope_gaussian"},)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--length 24kb", "--length takes tokens"),
        ("--length 100", "nearest valid length"),
        ("--methods self-extend", "Did you mean 'self_extend'"),
        ("--model_args method=pi", "from --methods"),
        ("--model_args pretrained=other", "both name the model"),
        ("--methods rope --model_args num_heads=2", "no row reads"),
        ("--metadata length=2k", "from --length"),
        ("--tune 2", "too few for a race"),
        ("--tune --model_args heads=L0H0", "leave heads="),
        ("--gpu h100", "needs --dry-run"),
        ("--backend vlm", "Did you mean 'vllm'"),
    ],
)
def test_a_bad_request_is_one_message_before_the_model_loads(bench, flags, cause):
    assert bench.call(words(bench, *flags.split())) == 2
    assert cause in bench.err
    assert bench.loads == 0
