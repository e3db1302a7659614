"""Suite files, as people save and mistype them."""

import pytest

from dope_bench import __version__
from dope_bench.cli import main
from dope_bench.errors import DopeError
from dope_bench.methods.settings import Settings
from dope_bench.suites.document import Overrides, read_suite
from dope_bench.suites.suite import Suite
from tests.suites.support import PAIR, names, suite_of

CLEAN = """\
model_args:
  dtype: float32
limit: 10
tasks:
  - task: nih_noisy_2k
    metadata: {sink_tokens: 2}
methods:
  - method: dope_parts
    label: café
    num_heads: 3
    control: false
"""
SAVED = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "cp1252": CLEAN.encode("cp1252"),
    "crlf and blank lines": CLEAN.replace("\n", "\r\n\r\n").encode(),
    "capitals": CLEAN.upper().replace("CAFÉ", "café").replace("FLOAT", "float").encode(),
    "hyphens": CLEAN.replace("num_heads", "Num-Heads").replace("model_args", "model-args").encode(),
    "pasted from a page": CLEAN.replace("  ", "\xa0\xa0").encode(),
    "quoted": CLEAN.replace("10", '"10"').replace(" 3", " '3'").replace("false", '"false"').encode(),
    "padded number": CLEAN.replace("10", "010").encode(),
    "as on the command line": CLEAN.replace("\n  dtype: float32", " dtype=float32").encode(),
    "merge key": CLEAN.replace("num_heads: 3", "<<: {num_heads: 3, method: pi}").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_saved_form_reads_alike(tmp_path, form):
    (path := tmp_path / "suite.yaml").write_bytes(SAVED[form])
    suite = Suite(read_suite(str(path)), Overrides())
    [call] = suite.calls
    assert (call.row.label, call.row.settings) == ("café", Settings(method="dope_parts", num_heads=3))
    assert names(call.batch) == ("nih_noisy_2k",)
    assert (call.batch.first.given.limit, call.batch.first.given.metadata) == (10, {"sink_tokens": 2})
    assert suite.model_args["dtype"] == "float32"


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (PAIR + "methods: [rope]\nMethods: [pi]", 3, "already set on line 2"),
        (PAIR + "methods:\n- method: rope\n  method: pi", 4, "already set on line 3"),
        (PAIR + "methods: [rope]\nmetadata:\n  length: 1\n  LENGTH: 2", 5, "already set on line 4"),
        (PAIR + "method: [rope]", 2, "Did you mean 'methods'"),
        (PAIR + "methods:\n- method: dope_all\n  num_head: 3", 4, "Did you mean 'num_heads'"),
        (PAIR + "methods:\n- rope\n- dynamic-ntk", 4, "Did you mean 'dynamic_ntk'"),
        (PAIR + "methods:\n- {method: rope, sigma: 2}", 3, "reads sigma"),
        (PAIR + "methods:\n- {num_heads: []}", 3, "empty list"),
        (PAIR + "methods:\n- {tune: true}", 3, "needs a list"),
        (PAIR + "methods:\n\t- rope", 3, "a tab"),
        (PAIR + "methods: [rope\nlimit: 3", 3, "not valid YAML"),
        (PAIR + 'methods: [rope]\nmodel_args: {pretrained: "C:\\models"}', 3, "single quotes"),
        (PAIR + "methods: [rope]\nlimit: 0.5", 3, "limit=0.5"),
        (PAIR + "methods: [rope]\ncontrol: maybe", 3, "control='maybe'"),
        (PAIR + "methods: [rope]\ntune_limit: 3", 3, "no item"),
        (PAIR + "methods: [rope]\nmodel_args: {num_heads: [1, 2]}", 3, "belongs under `methods:`"),
        (PAIR + "methods: [rope]\nmetadata: {colour: red}", 1, "Unknown task option 'colour'"),
        (PAIR + "methods: [rope]\nnovelty: 1\nformat: 2", 4, "Upgrade dope-bench"),
        ("methods: [rope]\ntasks:\n- nih_noisy_2k\n- nih_nosy_4k", 4, "Did you mean 'nih_noisy_4k'"),
        ("methods: [rope]\ntasks:\n- nih_noisy_2k\n- {task: nih_noisy_2k, limit: 1}", 4, "other options"),
        (PAIR + "methods:\n- {num_heads: [1, 2], tune: true}\nmetadata: {split: dev}", 3, "split=test"),
        (PAIR + "methods: [rope]\nbackend: vlm", 3, "Did you mean 'vllm'"),
        (PAIR + "methods:\n- rope\n-", 4, "a name or"),
        ("methods: [rope]\ntasks:\n- task: nih_noisy_2k\n  limt: 1", 4, "Did you mean 'limit'"),
        (PAIR, 1, "needs `methods:`"),
        ("```yaml\n" + PAIR, 1, "Markdown fence"),
        ("- rope", 1, "`key: value`"),
    ],
)
def test_a_mistake_names_file_line_and_cause(tmp_path, text, line, cause):
    with pytest.raises(DopeError) as caught:
        suite_of(tmp_path, text)
    assert f"suite.yaml, line {line}: " in str(caught.value)
    assert cause in str(caught.value)


def test_quoted_numbers_and_switches_reach_the_model_as_such_and_text_stays_text(tmp_path):
    suite = suite_of(
        tmp_path,
        PAIR + "methods: [rope]\nmodel_args: {max_length: '4096', add_bos_token: 'False', revision: 1.10}\n"
        "gen_kwargs: {do_sample: 'false', temperature: '0.5', until: ['1']}",
    )
    assert [suite.model_args[key] for key in ("max_length", "add_bos_token", "revision")] == [
        4096,
        False,
        "1.10",
    ]
    assert suite.file.gen_kwargs == {"do_sample": False, "temperature": 0.5, "until": ["1"]}


def test_a_vast_grid_is_refused_before_it_is_expanded(tmp_path):
    many = list(range(1, 201))
    with pytest.raises(DopeError, match=r"line 3: .* 1,600,000,000 combinations; the limit is 20,000"):
        suite_of(
            tmp_path,
            f"{PAIR}methods:\n- {{num_heads: {many}, entropy: {many}, sigma: {many}, noise_seed: {many}}}",
        )


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("dmeo --dry-run", "Did you mean 'demo'"),
        ("missing.yaml --dry-run", "suite file or preset 'missing.yaml'"),
        ("ci", "--output DIR"),
        ("ci --dry-run --model_args my-model", "takes `key=value"),
        ("ci --dry-run --model_args method=pi --model_args method=dca", "twice"),
        ("ci --dry-run --metadata {length:1}", "not valid JSON"),
        ("ci --dry-run --model_args num_heads=3", "no row reads num_heads"),
        ("ci --dry-run --shard 0/2", "count from 1"),
        ("ci --dry-run --shard 3/2", "count from 1"),
        ("ci --dry-run --limit 0", "--limit="),
    ],
)
def test_a_bad_command_line_is_one_message(words, cause, capsys):
    assert main(["run", *words.split()]) == 2
    assert cause in capsys.readouterr().err


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"dope-bench {__version__}\n"
