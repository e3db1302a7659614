from dataclasses import replace
from xml.etree import ElementTree

import pytest

from dope_bench.prompts.problems import load_synth
from dope_bench.runs.run import Sample
from tests.report.runs import MODEL, cli, make_run, packed_run, save, with_other_prompts, without_samples

ROPE = make_run("rope", 0.9)
DCA = make_run("dca", 0.5)
RETRAINED = replace(MODEL, name="tuned", id="weights-2")


def needles(version, reply, stored):
    """A run with this reply to every needle, and the score that its version gave it."""
    run = make_run("rope", stored, needles=1, task_version=version, answers={"n0": "red kite"})
    return replace(run, samples=tuple(replace(sample, reply=reply) for sample in run.samples))


def problem(version, reply, stored, task="micl_synth_skip_4k"):
    first = load_synth(0).test[0]
    sample = Sample(
        id=first.id, cluster=first.id, metrics={"acc": stored}, reply=reply.replace("@", first.answer)
    )
    return replace(ROPE, task=task, task_version=version, metric="acc", samples=(sample,))


@pytest.fixture
def check(tmp_path, capsys):
    """Gate `runs` on `baselines`; gives the exit code and what was printed."""

    def run(runs, baselines, *options):
        now, before = save(tmp_path / "now", *runs), save(tmp_path / "before", *baselines)
        return cli("check", now, "--baseline", before, *options), "".join(capsys.readouterr())

    return run


CASES = {
    "a rerun": ([ROPE], [ROPE], 0, "1 passed"),
    "a baseline of zero": ([make_run("rope", 0)], [make_run("rope", 0)], 2, "no run could fail"),
    "a baseline within the tolerance of zero": ([ROPE], [make_run("rope", 0.02)], 2, "1 cannot fail"),
    "a row of zero beside one that guards": (*[[make_run("pi", 0), ROPE]] * 2, 0, "1 cannot fail, 1 passed"),
    "a task of zero beside one that is guarded": (
        *[[make_run(score=0, task="nih_noisy_4k"), ROPE]] * 2,
        2,
        "no run could fail",
    ),
    "a gain": ([make_run("rope", 1.0)], [ROPE], 0, "+0.100"),
    "a loss at the tolerance": ([make_run("rope", 0.88)], [ROPE], 0, "tolerance 0.02"),
    "a loss beyond it": ([make_run("rope", 0.879)], [ROPE], 1, "worse by 0.021"),
    "new weights that hold": ([replace(ROPE, model=RETRAINED)], [ROPE], 0, "other weights"),
    "new weights that lose": ([make_run("rope", 0.5, model=RETRAINED)], [ROPE], 1, "regressed"),
    "a stale good run beside a bad one": (
        [ROPE, make_run("rope", 0.5, model=RETRAINED)],
        [ROPE],
        1,
        "1 passed",
    ),
    "a worse method": (
        [make_run("pi", 0.1, settings={"target_length": 262144})],
        [ROPE],
        1,
        "pi (T=256k) against rope",
    ),
    "an equal method": ([make_run("yarn", 0.9)], [ROPE], 0, "yarn against rope"),
    "rows by label": ([ROPE, DCA], [DCA, ROPE], 0, "2 passed"),
    "a renamed row": ([replace(ROPE, label="plain"), DCA], [ROPE, DCA], 0, "plain against rope"),
    "a bad copy under another label": ([ROPE, make_run("rope", 0.5, label="b")], [ROPE], 1, "b against rope"),
    "rows by method": (
        [ROPE, make_run("dca", 0.1, settings={"chunk_size": 9})],
        [ROPE, DCA],
        1,
        "against dca",
    ),
    "an added row": ([ROPE, DCA], [ROPE], 0, "1 new"),
    "a missing row": ([ROPE], [ROPE, DCA], 1, "1 missing"),
    "a replaced row among several": ([ROPE, make_run("pi")], [ROPE, DCA], 1, "1 missing"),
    "a missing task": ([ROPE], [ROPE, replace(ROPE, task="nih_noisy_4k")], 1, "1 missing"),
    "a gain that hides a loss": ([make_run("rope", 0.8), make_run("dca")], [ROPE, DCA], 1, "1 regressed"),
    "other prompts": ([with_other_prompts(ROPE)], [ROPE], 2, "other prompts"),
    "a stricter scorer": ([needles("91", "red", 0.5)], [needles("90", "a red", 1)], 0, "scored again"),
    "a loss that a kinder scorer hides": (
        [needles("91", "red", 0.5)],
        [needles("90", "red kite", 0)],
        1,
        "by 0.500",
    ),
    "an older run than the baseline": (
        [needles("90", "red kite", 0)],
        [needles("91", "red kite", 1)],
        0,
        "+0.000",
    ),
    "a new scorer, and no answers": ([replace(ROPE, task_version="91")], [ROPE], 2, "To renew the baseline"),
    "a new version with new prompts": ([with_other_prompts(ROPE, task_version="91")], [ROPE], 2, "To renew"),
    "a new version of another suite": (
        [replace(needles("91", "red", 1), task="other")],
        [replace(needles("90", "red", 1), task="other")],
        2,
        "belongs to another suite",
    ),
    "packed, with a lower likelihood": ([packed_run(likelihood=0.3)], [packed_run()], 0, "likelihood -0.200"),
    "packed, with a lower recall": ([packed_run(recall=0.4, haystacks=9)], [packed_run()], 1, "by 0.100"),
    "other generation": ([replace(ROPE, generation={})], [ROPE], 2, "generation settings"),
    "the tuning split": ([replace(ROPE, split="dev")], [ROPE], 2, "dev split"),
    "other tuning rows": ([ROPE], [ROPE, replace(DCA, split="dev")], 0, "1 passed"),
    "fewer documents": ([make_run("rope", needles=2)], [ROPE], 2, "20 documents"),
    "more documents": (
        [make_run("rope", lambda needle, depth, length: needle < 10, needles=20)],
        [ROPE],
        0,
        "on the baseline's 100 documents",
    ),
    "samples on one side": ([without_samples(ROPE)], [ROPE], 2, "--log_samples"),
    "samples on neither": (
        [without_samples(make_run("rope", 0.5))],
        [without_samples(ROPE)],
        1,
        "not verified",
    ),
    "a loss beside a mismatch": (
        [make_run("rope", 0.5), with_other_prompts(DCA)],
        [ROPE, DCA],
        1,
        "not comparable",
    ),
    "a pass beside a mismatch": ([ROPE, with_other_prompts(DCA)], [ROPE, DCA], 2, "could not compare"),
    "lower is better": (
        [make_run("rope", 1.0, higher_is_better=False)],
        [replace(ROPE, higher_is_better=False)],
        1,
        "worse by 0.100",
    ),
    "no runs": ([], [ROPE], 2, "No runs"),
    "no baseline": ([ROPE], [], 2, "No runs"),
    "nothing at all": ([], [], 2, "No runs"),
}


@pytest.mark.parametrize("case", CASES)
def test_exit_code_and_reason(check, case):
    runs, baselines, expected, said = CASES[case]
    code, printed = check(runs, baselines)
    assert code == expected
    assert said in printed


@pytest.mark.parametrize(("reply", "score", "expected"), [(r"So \boxed{@}.", 1, 0), ("No idea.", 0, 1)])
def test_a_baselines_math_replies_are_scored_again(check, reply, score, expected):
    assert check([problem("2", reply, score)], [problem("1", r"\boxed{@}", 0)])[0] == expected


def test_math_is_needed_only_for_replies_that_changed(check, tmp_path, monkeypatch):
    monkeypatch.setenv("DOPE_BENCH_MATH", str(tmp_path / "absent"))
    old = problem("1", "@", 1, "micl_math_skip_4k")
    assert check([problem("2", "@", 1, old.task)], [old])[0] == 0
    code, printed = check([problem("2", "@.", 0, old.task)], [old])
    assert code == 2 and "DOPE_BENCH_MATH" in printed and "To renew the baseline" in printed


@pytest.mark.parametrize(("tolerance", "expected"), [("0.1", 0), ("0", 1), ("5", 2), ("-0.1", 2), ("nan", 2)])
def test_the_tolerance_is_on_the_scale_of_the_scores(check, tolerance, expected):
    assert check([make_run("rope", 0.85)], [ROPE], f"--tolerance={tolerance}")[0] == expected


def test_a_gate_that_cannot_fail_is_not_green_in_any_output(check, tmp_path):
    zero, files = make_run("rope", 0), ["--junit", tmp_path / "gate.xml", "--markdown", tmp_path / "gate.md"]
    code, printed = check([zero], [zero], "--tolerance", "5%", *files)
    assert code == 2 and "passed" not in printed + (tmp_path / "gate.md").read_text()
    assert ElementTree.parse(tmp_path / "gate.xml").getroot().get("errors") == "1"
    assert cli("check", save(tmp_path / "same", ROPE), "--baseline", tmp_path / "same") == 2


def test_a_baseline_inside_the_folder_does_not_stand_in_for_the_run(tmp_path):
    baseline = save(tmp_path / "z-baseline", ROPE)
    assert cli("check", tmp_path, "--baseline", baseline) == 2
    save(tmp_path, make_run("rope", 0.1))
    assert cli("check", tmp_path, "--baseline", baseline) == 1


@pytest.mark.parametrize("names", ["ab", "ba"])
@pytest.mark.parametrize("form", [lambda run: run, without_samples], ids=["samples", "no samples"])
def test_no_copy_of_a_run_or_of_a_baseline_hides_another(tmp_path, capsys, names, form):
    good, bad = form(ROPE), form(make_run("rope", 0.5))
    for name, run in zip(names, (good, bad), strict=True):
        save(tmp_path / "both" / name, run)
    both, passing, failing = tmp_path / "both", save(tmp_path / "good", good), save(tmp_path / "bad", bad)
    assert cli("check", both, "--baseline", passing) == 1
    [line] = [line for line in capsys.readouterr().out.splitlines() if "worse by" in line]
    assert str(both / names[1]) in line
    assert cli("check", failing, "--baseline", both) == 1
    assert cli("check", passing, "--baseline", both) == cli("check", both, "--baseline", failing) == 0


def test_shards_and_equal_copies_are_one_run_to_the_gate(check, tmp_path):
    for name, part in {"a": ROPE.samples[:60], "b": ROPE.samples[40:], "c": ROPE.samples}.items():
        save(tmp_path / "now" / name, replace(ROPE, samples=part))
    code, printed = check([], [ROPE])
    assert code == 0 and "Gate passed: 1 passed." in printed


def test_junit_and_markdown_tell_each_outcome(check, tmp_path):
    odd = replace(ROPE, label="<a>|\x00")
    runs = [odd, make_run("dca", 0.1), with_other_prompts(make_run("pi")), make_run("yarn")]
    files = ["--junit", tmp_path / "gate.xml", "--markdown", tmp_path / "gate.md"]
    assert check(runs, [odd, DCA, make_run("pi"), replace(ROPE, task="gone")], *files)[0] == 1
    suite = ElementTree.parse(tmp_path / "gate.xml").find("testsuite")
    assert [suite.get(name) for name in ("tests", "failures", "errors", "skipped")] == ["5", "2", "1", "1"]
    assert {case.get("name"): case[0].tag for case in suite} == {
        "<a>|\\x00": "system-out",
        "dca": "failure",
        "rope": "failure",
        "pi": "error",
        "yarn": "skipped",
    }
    summary = (tmp_path / "gate.md").read_text()
    assert "| dca | 0.500 | 0.100 | -0.400 | regressed |" in summary
    assert "Gate failed" in summary and "<a>" not in summary


def test_unreadable_runs_replace_an_earlier_green_result(check, tmp_path):
    junit = tmp_path / "gate.xml"
    assert check([ROPE], [ROPE], "--junit", junit)[0] == 0
    next((tmp_path / "now").rglob("*.json")).write_text("{")
    assert check([], [ROPE], "--junit", junit)[0] == 2
    assert ElementTree.parse(junit).getroot().get("errors") == "1"
