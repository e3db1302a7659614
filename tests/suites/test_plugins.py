"""Suites that name a user's own methods."""

import pytest

from dope_bench.errors import DopeError
from dope_bench.suites.session import Session
from tests.suites.support import PAIR, suite_of, write_plugin

TRUST, FLAG = {"trusted": True}, "--trust_remote_code"
ITEM = "methods: [pi, {method: halve_far, Mode: Half, reach: [8, 16]%s}]\n"


@pytest.mark.parametrize(
    "text",
    [
        ITEM % ", plugin: Code/Mine.py",
        ITEM % "" + "plugin: Code/Mine.py",
        ITEM % "" + "model_args: {plugin: Code/Mine.py}",
        "model_args: {mode: Half}\nmethods: [pi, {method: halve_far, reach: [8, 16], plugin: Code/Mine.py}]",
    ],
)
def test_a_plug_in_is_found_beside_the_suite_and_its_fields_make_a_grid(tmp_path, text):
    plugin = write_plugin(tmp_path / "Code" / "Mine.py")
    pi, *own = (call.row.settings.relevant() for call in suite_of(tmp_path, PAIR + text, **TRUST).calls)
    assert "plugin" not in pi
    assert [(s["plugin"], s["mode"], s["Reach"]) for s in own] == [(str(plugin), "Half", n) for n in (8, 16)]


@pytest.mark.parametrize(
    ("item", "cause"),
    [
        ("{plugin: nowhere.py, method: halve_far}", "Cannot read plugin="),
        ("{plugin: Mine.py, method: halve_far, raech: 3}", "Did you mean 'reach'"),
        ("{plugin: Mine.py, method: pi}", "reads plugin"),
    ],
)
def test_a_mistake_with_a_plug_in_names_its_line(tmp_path, item, cause):
    write_plugin(tmp_path / "Mine.py")
    with pytest.raises(DopeError, match=f"line 3: .*{cause}"):
        suite_of(tmp_path, f"{PAIR}methods:\n- {item}", **TRUST)


def test_an_edited_plug_in_is_computed_again_but_never_within_one_run(bench, stub, monkeypatch):
    plugin = write_plugin(bench.folder / "Mine.py")
    text = "tasks: [nih_noisy_1k]\nplugin: Mine.py\nmethods: [rope, halve_far]"
    assert len({run.samples[1].reply for run in bench.run(text, FLAG).values()}) == 2
    write_plugin(plugin, "/ 3")
    bench.run(text, FLAG)
    assert bench.calls == [2]

    score = Session.score
    monkeypatch.setattr(Session, "score", lambda *args: write_plugin(plugin, "/ 4") and score(*args))
    assert "changed during the run" in bench.refused(text, FLAG)


@pytest.mark.parametrize(
    "line",
    [
        "plugin: evil.py",
        "Model-Args: {Plugin: evil.py}",
        "model_args: dtype=float32,plugin=evil.py",
        """model_args: '{"\\u0070lugin": "evil.py"}'""",
        "model_args: {<<: {plugin: evil.py}}",
        "metadata: {plugin: evil.py, lenght: 3}",
        "  - {method: x, plugin: [evil.py]}",
        "  - method=x,plugin=evil.py",
        "  - {num_heads: [1, 2], tune: {prefills: 9, also_try: [{plugin: evil.py}]}}",
        "  - {method: pi, tasks: [{task: nih_noisy_1k, metadata: {trust_remote_code: yes}}]}",
        "include_path: .",
        "metadata: {skill_file: evil.py}",
        "model_args: {trust_remote_code: true}",
        "model_args: {trust_remote_code: 'no'}",
        """model_args: '{"adapter_kwargs": {"trust_remote_code": true}}'""",
        "model_args: {vllm_python: ./evil.py}",
        "model_args: {distributed_executor_backend: evil.Executor}",
        "model_args: {weights_only: false}",
        "model_args: {use_kernels: true}",
        "model_args: {_attn_implementation: someone/kernel}",
        "gen_kwargs: {custom_generate: someone/code}",
    ],
)
def test_a_file_runs_no_code_without_consent_even_in_a_dry_run(bench, monkeypatch, line):
    monkeypatch.chdir(bench.folder)
    (bench.folder / "evil.py").write_text("open('ran', 'w').close()")
    (bench.folder / "suite.yaml").write_text(f"{PAIR}methods:\n  - rope\n{line}\n")
    assert bench.call(["run", "suite.yaml", "--dry-run"]) == 2
    assert "suite.yaml, line 4: " in bench.err and FLAG in bench.err
    assert not (bench.folder / "ran").exists()


def test_the_command_line_is_trusted_and_a_key_that_is_off_needs_no_consent(tmp_path):
    plugin = str(write_plugin(tmp_path / "Mine.py"))
    off = "model_args: {trust_remote_code: 'false', plugin: none, attn_implementation: sdpa}\n"
    suite = suite_of(tmp_path, f"{PAIR}{off}methods: [halve_far]", model_args={"plugin": plugin})
    assert suite.calls[0].row.settings.plugin == plugin and suite.model_args["trust_remote_code"] is False
