"""Each command from end to end: its exit code, and the files and numbers that it writes."""

import csv
import json
import re
import shutil
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import pytest

from dope_bench import load_runs, write_run
from dope_bench.cli import main
from tests.pinned.support import (
    SPEED_SETTINGS,
    assert_holds_method,
    blank_figures,
    digest,
    names,
    prompts_computed,
    read_json,
    without,
)
from tests.released import inputs

RESULTS = Path(__file__).parents[2] / "results"
OPTIONS = {"haystack": "long.txt", "depths": [0, 100]}
SMALL = ["--device", "cpu", "--gen_kwargs", "max_gen_toks=4", "--metadata", json.dumps(OPTIONS)]
SUITE = {
    "model_args": {"pretrained": "model"},
    "metadata": {"haystacks": 3},
    "tasks": ["nih_packed_1k"],
    "methods": [
        {"method": ["rope", "yarn"], "tasks": ["nih_packed_1k", "nih_original_1k"]},
        {"method": "dope_nope", "heads": "L1H0"},
        {"method": "self_extend", "window": [8, 64], "tune": True},
        {
            "method": "dope_all",
            "order": ["asc", "desc"],
            "num_heads": [1, 2],
            "tune": {"prefills": 16, "also_try": ["dope_parts"], "finalists": 1, "keep_heads": True},
        },
    ],
    "limit": 6,
}
FIGURE = re.compile(
    r"(|(likelihood|copy|lookup|latest|text_loss)_?)(|score|(control_)?difference|drop)(_?low|_?high)?"
)
FIRST_CODE = 970571  # the answer to the first `lookup` question of the mixed task, under `OPTIONS`
VERDICTS = ("reference", "better", "worse", "no clear difference")


@pytest.fixture(scope="module", autouse=True)
def quick_figures(workspace):
    with blank_figures():
        yield


@pytest.fixture(scope="module")
def ran(workspace):
    Path("tuned.yaml").write_text(json.dumps(SUITE))
    assert main(["run", "tuned.yaml", "--output", "ran", *SMALL]) == 0
    return Path("ran")


def runs_in(folder):
    """Each run file's results. The model of `inputs` has so few words that rounding changes no reply."""
    runs = {name: read_json(Path(folder, name)) for name in names(folder, "*/*.run.json")}
    return {
        name: {field: run[field] for field in ("label", "heads", "targets", "metric")}
        | {"samples": [[sample["id"], sample["reply"], sample["metrics"]] for sample in run["samples"]]}
        for name, run in runs.items()
    }


def check_folder(folder, golden):
    golden(names(folder, "*/*.run.json") + names(folder, "tuning/*"), "names")
    for name, run in runs_in(folder).items():
        golden(run, name)
    for name in names(folder, "tuning/*"):
        golden(read_json(Path(folder, name)), name)


def test_run(ran, golden):
    check_folder(ran, golden)


def test_run_resumes(ran, tmp_path):
    shutil.copytree(ran, tmp_path, dirs_exist_ok=True)
    for path in tmp_path.glob("*/yarn*"):
        path.unlink()
    with prompts_computed() as computed:
        assert main(["run", "tuned.yaml", "--output", str(tmp_path), *SMALL]) == 0
    assert computed == []
    assert runs_in(tmp_path) == runs_in(ran)


def test_a_folder_refuses_other_prompts(ran):
    before = runs_in(ran)
    assert main(["run", "tuned.yaml", "--output", "ran", *SMALL, "--gen_kwargs", "max_gen_toks=3"]) == 2
    assert runs_in(ran) == before


def test_shards_share_out_the_runs(ran, golden):
    Path("plain.yaml").write_text(json.dumps(SUITE | {"methods": SUITE["methods"][:2]}))
    for n in (1, 2):
        assert main(["run", "plain.yaml", "--shard", f"{n}/2", "--output", f"shards/{n}", *SMALL]) == 0
    golden(names("shards", "*/*/*.run.json"))
    whole = {(run.task, run.label): run.scores for run in load_runs([ran])}
    for run in load_runs(["shards"]):
        assert run.scores == pytest.approx(whole[run.task, run.label], rel=1e-4)


@pytest.mark.parametrize(
    "command",
    [
        ["run", "suite.yaml"],
        ["run", "ci-packed", "--model_args", "pretrained=model", "--gpu", "h100", *SMALL],
        ["compare", "model", "--length", "1k", "--methods", "pi,dca", "--gpu", "h100", *SMALL],
        ["extend", "model", "--length", "3k", "--methods", "pi,dca", "--haystacks", "1", *SMALL],
    ],
    ids=lambda command: "-".join(command[:2]),
)
def test_a_dry_run_computes_and_writes_nothing(command, capsys, tmp_path):
    with prompts_computed() as computed:
        assert main([*command, "--dry-run", "--output", str(tmp_path / "out")]) == 0
    assert capsys.readouterr().out
    assert computed == [] and names(tmp_path, "out/*") == []


@pytest.mark.parametrize(
    "change",
    [{"methods": ["yarm"]}, {"limits": 2}, {"limit": "few"}, {"format": 99}, {"plugin": "halved.py"}],
    ids=str,
)
def test_a_bad_suite_is_refused(change, tmp_path):
    (tmp_path / "bad.yaml").write_text(json.dumps(SUITE | change))
    assert main(["run", str(tmp_path / "bad.yaml"), "--output", str(tmp_path / "out"), *SMALL]) == 2
    assert names(tmp_path, "**/*.run.json") == []


@pytest.mark.parametrize(
    "flags",
    [
        ["--length", "1k", "--model_args", "num_heads=1"],
        ["--length", "3k", "--task", "mixed", "--methods", "dca"],
    ],
    ids=["defaults", "mixed"],
)
def test_compare(flags, golden, tmp_path):
    assert main(["compare", "model", "--haystacks", "1", *flags, *SMALL, "--output", str(tmp_path)]) == 0
    check_folder(tmp_path, golden)
    assert len(read_json(tmp_path / "report" / "leaderboard.json")["rows"]) == len(runs_in(tmp_path))
    assert (tmp_path / "report" / "index.html").stat().st_size


def test_extend(golden, tmp_path):
    """A model is written only if it can answer. test_stored.py has one that cannot."""
    shutil.copytree("model", "knowing")
    tokenizer = read_json("knowing/tokenizer.json")
    spoken, vocabulary = {piece.replace(" ", "Ġ") for piece in inputs.SPEECH}, tokenizer["model"]["vocab"]
    tokenizer["model"]["vocab"] = {
        f"Ġ{FIRST_CODE}{piece}" if piece in spoken else piece: index for piece, index in vocabulary.items()
    }
    Path("knowing/tokenizer.json").write_text(json.dumps(tokenizer))
    search = ["--length", "2500", "--methods", "yarn,jet_long", "--prefills", "8", "--haystacks", "1"]
    folders = ["--runs", str(tmp_path / "runs"), "--output", str(tmp_path / "model")]
    assert main(["extend", "knowing", *search, *folders, *SMALL, "--metadata", "skills=lookup"]) == 0
    check_folder(tmp_path / "runs", golden)
    config = read_json(tmp_path / "model" / "config.json")
    record = without(config["dope_bench_export"], "version")
    golden(record, "export")
    plain = {name: record[name] for name in ("method", "target_length", "logit_scale") if name in record}
    settings = record.get("apply", plain)
    assert_holds_method(tmp_path / "model", settings, with_code="auto_map" in config)
    assert (tmp_path / "model" / "README.md").read_text()


def figures(row):
    """A row's scores, intervals, differences and verdicts, from JSON or CSV."""
    numbers = {
        name: float(value)
        for name, value in row.items()
        if FIGURE.fullmatch(name) and value not in ("", None)
    }
    verdicts = {name: value for name, value in row.items() if name.endswith("verdict") and value}
    verdicts = {name: value if value in VERDICTS else "none given" for name, value in verdicts.items()}
    return numbers | verdicts | {name: int(row[name]) for name in ("rank", "documents", "clusters")}


def read_csv(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_report(golden, tmp_path):
    assert main(["report", str(RESULTS), "--output", str(tmp_path)]) == 0
    report, table = read_json(tmp_path / "leaderboard.json"), read_csv(tmp_path / "leaderboard.csv")
    golden(len(report["rows"]), "rows")
    for row, line in zip(report["rows"], table, strict=True):
        found = figures(row)
        assert figures(line) == pytest.approx(found, abs=1e-5)
        name = " ".join(row[key] for key in ("task", "model", "label"))
        found = {key: round(value, 7) if isinstance(value, float) else value for key, value in found.items()}
        golden(found | {"metric": row["metric"], "reference": row["reference"]}, name)
    for index, chart in enumerate(report["lengths"]):
        curves = {
            curve["name"]: [curve["effective_length"], [[p["length"], p["score"]] for p in curve["points"]]]
            for curve in chart["curves"]
        }
        golden([chart["name"], chart["metric"], chart["threshold"], curves], f"lengths {index}")
    samples = read_csv(tmp_path / "samples.csv")
    golden(
        digest(sorted([s["task"], s["label"], s["id"], s["metric"], s["reply"]] for s in samples)), "samples"
    )
    golden(sum(float(sample["score"]) for sample in samples), "sum of samples")
    for name in ("index.html", "leaderboard.md", "leaderboard.tex"):
        assert (tmp_path / name).stat().st_size


def test_report_by_another_metric_and_reference(golden, tmp_path):
    flags = ["--metric", "lookup", "--reference", "dynamic_ntk", "--output", str(tmp_path)]
    assert main(["report", str(RESULTS / "nih_mixed_16k"), *flags]) == 0
    golden({row["label"]: figures(row) for row in read_json(tmp_path / "leaderboard.json")["rows"]})


def test_report_refuses_an_empty_folder(tmp_path):
    assert main(["report", str(tmp_path)]) == 2


def halved(sample):
    return replace(sample, metrics=sample.metrics | {"likelihood": sample.metrics["likelihood"] / 2})


@pytest.mark.parametrize(
    ("change", "tolerance", "code"),
    [
        (lambda sample: sample, "5%", 0),
        (halved, "60%", 0),
        (halved, "40%", 1),
        (halved, "likelihood=0.0001", 1),
        (lambda sample: replace(sample, prompt="0" * len(sample.prompt)), "5%", 2),
    ],
    ids=["same", "within", "worse", "worse_in_its_unit", "other_prompts"],
)
def test_check(ran, change, tolerance, code, tmp_path):
    (run,) = (run for run in load_runs([ran / "nih_packed_1k"]) if run.label == "yarn")
    write_run(tmp_path / "baseline", run)
    write_run(tmp_path / "new", replace(run, samples=tuple(map(change, run.samples))))
    flags = ["--baseline", str(tmp_path / "baseline"), "--metric", "likelihood", "--tolerance", tolerance]
    files = ["--junit", str(tmp_path / "junit.xml"), "--markdown", str(tmp_path / "summary.md")]
    assert main(["check", str(tmp_path / "new"), *flags, *files]) == code
    junit = ElementTree.parse(tmp_path / "junit.xml")
    counts = [len(junit.findall(f".//{tag}")) for tag in ("testcase", "failure", "error")]
    assert counts == [1, code == 1, code == 2]
    assert (tmp_path / "summary.md").read_text()


@pytest.mark.parametrize(
    ("settings", "with_code"),
    [
        *(({"method": name}, False) for name in ("dynamic_ntk", "pi", "ntk_by_parts", "mrrope")),
        ({"method": "dope_parts", "base": "yarn", "num_heads": 2, "calibration": "long.txt"}, False),
        ({"method": "dope_gaussian", "base": "dca", "heads": "L0H1"}, True),
    ],
    ids=lambda value: value["method"] if isinstance(value, dict) else f"code={value}",
)
def test_export(settings, with_code, golden, tmp_path):
    arguments = json.dumps({"pretrained": "model", "target_length": "1k"} | settings)
    command = ["export", "--model_args", arguments, "--device", "cpu", "--output", str(tmp_path)]
    if with_code:
        assert main(command) == 2 and names(tmp_path, "*") == []
    assert main(command + ["--with-code"] * with_code) == 0
    config = read_json(tmp_path / "config.json")
    record = without(config["dope_bench_export"], "version")
    fields = (
        "rope_parameters",
        "rope_scaling",
        "rope_theta",
        "max_position_embeddings",
        "model_type",
        "auto_map",
    )
    golden({field: config.get(field) for field in fields} | {"record": record})
    if record.get("heads"):
        settings = without(settings, "num_heads", "calibration") | {"heads": "+".join(record["heads"])}
    assert_holds_method(tmp_path, settings | {"target_length": 1024}, with_code)


def test_inspect(golden, tmp_path):
    arguments = ["--model_args", "pretrained=model,method=dope_all,num_heads=1", "--task", "nih_noisy_1k"]
    flags = ["--metadata", "haystack=long.txt", "--device", "cpu", "--output", str(tmp_path)]
    assert main(["inspect", *arguments, *flags]) == 0
    found = without(read_json(tmp_path / "inspect.json"), "version")
    golden(found | {"settings": without(found["settings"], *SPEED_SETTINGS)}, tolerance=2e-3)
    assert names(tmp_path, "*.png")


def test_doctor():
    assert main(["doctor", "--device", "cpu", "--dtype", "float32"]) == 0
