"""The keys and names under which results are stored. A change orphans the caches and folders of users."""

import json
import sys
from pathlib import Path

import pytest
from lm_eval.__main__ import cli_evaluate
from lm_eval.api.instance import Instance
from lm_eval.api.model import CachingLM

from dope_bench import DopeError, DopeLM
from dope_bench.cli import main
from tests.pinned.support import (
    DENOISERS,
    SCALINGS,
    SPEED_SETTINGS,
    cache_keys,
    case_id,
    names,
    read_json,
    without,
)
from tests.released import inputs

pytestmark = pytest.mark.usefixtures("workspace")

CALIBRATED = {"num_heads": 2, "calibration": "long.txt"}
NAMED = {"heads": "L1H1+L0H0"}
# Whole numbers stand as ints, floats and text, since a key may spell 2 and 2.0 apart.
METHODS = [
    *({"method": name} for name in SCALINGS),
    *({"method": name} | CALIBRATED for name in DENOISERS),
    *(
        {"method": "pi", "logit_scale": scale}
        for scale in (1, 2, 2.0, "2", "0.5", 1.143, "yarn", "logn", "none")
    ),
    *({"method": "rerope", "window": 20, "leak": leak} for leak in (4, 4.0, "4", "2.5")),
    *({"method": "dope_gaussian", "sigma": sigma} | NAMED for sigma in (1, 2, 2.0, "0.5")),
    {"method": "yarn", "train_length": 128},
    {"method": "yarn", "train_length": "1k", "target_length": "24k"},
    {"method": "dca", "chunk_size": 100, "local_window": 10},
    {"method": "dca", "chunk_size": "100", "local_window": "10", "logit_scale": "yarn"},
    {"method": "self_extend", "window": 16, "group_size": 12},
    {"method": "self_extend", "window": "16", "group_size": "12"},
    {"method": "jet_long", "window": 8, "group_size": 5},
    {"method": "string", "shift": 200, "window": 16},
    {"method": "string", "shift": "1k", "target_length": "4k"},
    {"method": "lampe", "window": 16, "tail": 4, "span": 128},
    {"method": "dope_all", "base": "rope"} | NAMED,
    {"method": "dope_all", "base": "dca", "chunk_size": 100} | CALIBRATED,
    {"method": "dope_parts", "base": "yarn", "bands": "high"} | NAMED,
    {"method": "dope_gaussian", "noise": "replace", "noise_seed": "7"} | NAMED,
    {"method": "dope_nope", "base": "self_extend", "logit_scale": 1.143} | CALIBRATED,
    {"method": "dope_all", "order": "random", "noise_seed": 3, "num_heads": 2},
    {"method": "dope_all", "criterion": "pre_ntk_key", "entropy": "8", "order": "desc"} | CALIBRATED,
    {"method": "dope_all", "criterion": "post_rope_both", "entropy": "full"} | CALIBRATED,
    {"method": "dope_all", "entropy": "bands"} | CALIBRATED,
    *(
        {"method": "dope_all", "spectrum": s, "entropy": 4} | CALIBRATED
        for s in ("normalized", "uncomp", "top")
    ),
    {"method": "dope_all", "quantile": "0.5", "calibration": "long.txt"},
    {"method": "dope_all", "calibration_length": 300, "calibration_samples": 2} | CALIBRATED,
    {"method": "dope_all", "num_heads": "1", "calibration": "synth"},
]
OTHERS = [
    *({"method": name, "target_length": 256} for name in SCALINGS),
    {"method": "pi", "target_length": None},
    {"method": "pi", "dtype": "bfloat16"},
    {"method": "pi", "rope_theta": 50000},
    {"method": "rope", "rope_scaling": {"rope_type": "linear", "factor": 2}},
    {"method": "pi", "add_bos_token": False},
    {"method": "pi", "prefill_chunk": "64", "draft_tokens": 0, "max_cache_gb": "0.5"},
]
REFUSED = [
    {"method": "yarm"},
    {"method": "pi", "target_length": "long"},
    {"method": "pi", "logit_scale": -1},
    {"method": "self_extend", "window": 1.5},
    {"method": "dope_all", "heads": "L9H0"},
    {"method": "dope_all", "spectrum": "top", "entropy": 1},
]


def ask(lm, **generation):
    request = ("The ferry left at", {"until": ["\n"], "max_gen_toks": 2} | generation)
    lm.generate_until([Instance("generate_until", {}, request, 0)])
    lm.loglikelihood([Instance("loglikelihood", {}, inputs.PAIRS[0], 0)])


def grouped(keys):
    """Keys by what precedes their last slash, which keeps the golden file short."""
    scopes = sorted({key.rpartition("/")[0] for key in keys})
    return [
        [scope, [key[len(scope) :] for key in keys if key.rpartition("/")[0] == scope]] for scope in scopes
    ]


@pytest.mark.parametrize("settings", METHODS + OTHERS, ids=case_id)
def test_cache(settings, golden, tmp_path, monkeypatch):
    monkeypatch.setenv("DOPE_BENCH_CACHE", str(tmp_path))
    lm = DopeLM("model", device="cpu", **{"target_length": 1024} | settings)
    ask(cached := CachingLM(lm, str(tmp_path / "replies.db")))
    cached.dbdict.close()
    recorded = lm.get_model_info()["dope"]
    golden(
        {
            "replies": grouped(cache_keys(tmp_path / "replies.db")),
            "spectra": names(tmp_path, "spectra/*.safetensors"),
            "read": recorded["read"],
            "resolved": list(recorded["resolved"].values()),
            "heads": list(recorded["heads"].values()),
        }
    )


@pytest.mark.parametrize(
    "generation",
    [
        {"until": ["a", "b"]},
        {"max_gen_toks": 3},
        {"repetition_penalty": 2},
        {"do_sample": True, "temperature": 1},
    ],
    ids=case_id,
)
def test_generation_arguments(generation, golden, tmp_path):
    cached = CachingLM(DopeLM("model", device="cpu", method="rope"), str(tmp_path / "replies.db"))
    ask(cached, **generation)
    cached.dbdict.close()
    golden(grouped(cache_keys(tmp_path / "replies.db")))


@pytest.mark.parametrize(
    "arguments",
    [
        "method=rerope,target_length=24k,leak=4,logit_scale=2,add_bos_token=true",
        "method=dope_gaussian,target_length=2048,heads=L0H1,sigma=0.5,add_bos_token=False",
    ],
)
def test_arguments_from_a_command_line(arguments, golden, tmp_path):
    lm = DopeLM.create_from_arg_string(f"pretrained=model,{arguments}", {"device": "cpu"})
    ask(cached := CachingLM(lm, str(tmp_path / "replies.db")))
    cached.dbdict.close()
    golden(grouped(cache_keys(tmp_path / "replies.db")))


@pytest.mark.parametrize("settings", REFUSED, ids=case_id)
def test_a_bad_setting_is_refused(settings):
    with pytest.raises(DopeError):
        ask(DopeLM("model", device="cpu", **settings))


def test_a_results_file(golden, tmp_path, monkeypatch):
    monkeypatch.setenv("DOPE_BENCH_CACHE", str(tmp_path))
    command = [
        *("lm_eval", "--model", "dope", "--device", "cpu", "--limit", "2", "--gen_kwargs", "max_gen_toks=2"),
        *(
            "--model_args",
            "pretrained=model,method=dope_gaussian,base=dca,num_heads=2,sigma=2,train_length=200",
        ),
        *(
            "--tasks",
            "nih_noisy_1k,nih_packed_2k,micl_synth_zeroshot",
            "--use_cache",
            str(tmp_path / "cache"),
        ),
        *("--metadata", json.dumps({"haystack": "long.txt"}), "--output_path", str(tmp_path)),
    ]
    monkeypatch.setattr(sys, "argv", command)
    cli_evaluate()
    (path,) = tmp_path.glob("*/results_*.json")
    recorded = read_json(path)["config"]["dope"]
    assert recorded["processors"].keys() == recorded["targets"].keys()
    golden(
        without(recorded, "version", "processors", "load_check", *SPEED_SETTINGS), "config", tolerance=1e-2
    )
    golden(grouped(cache_keys(tmp_path / "cache_rank0.db")), "replies")
    golden(names(tmp_path, "spectra/*.safetensors"), "spectra")


def run_suite(folder, **suite):
    common = {"model_args": {"pretrained": "model"}, "device": "cpu", "gen_kwargs": {"max_gen_toks": 1}}
    (folder / "suite.yaml").write_text(json.dumps(common | suite))
    assert (
        main(["run", str(folder / "suite.yaml"), "--output", str(folder / "out"), "--trust_remote_code"]) == 0
    )
    return {name: read_json(folder / "out" / name) for name in names(folder / "out", "*/*.run.json")}


def test_the_run_files_of_methods(golden, tmp_path):
    task = {"task": "nih_original_1k", "metadata": {"haystack": "long.txt", "length": 600}}
    runs = run_suite(tmp_path, tasks=[task], methods=METHODS, limit=1, control=False)
    golden(list(runs), "names")
    for name, run in runs.items():
        golden({field: run[field] for field in ("label", "settings", "heads", "targets")}, name)


def test_the_run_files_of_tasks(golden, tmp_path):
    Path("asked.jsonl").write_text(
        json.dumps({"document": "Ada signed.", "question": "Who?", "answer": "Ada"})
    )
    (tmp_path / "halved.py").write_text(inputs.PLUGIN)
    options = {
        "nih_original_1k": {"depths": [0, 12.5], "data_seed": "3", "needle_count": 2},
        "nih_noisy_1k": {"needles": "needles.jsonl", "sink_tokens": 2, "length": "1200", "split": "dev"},
        "nih_packed_1k": {"depths": 2, "haystacks": 3, "likelihood": "false"},
        "nih_mixed_2k": {"depths": 1, "skills": "lookup+copy"},
        "micl_synth_needle_3k": {"depths": [50]},
        "own_questions": {"questions": "asked.jsonl"},
    }
    runs = run_suite(
        tmp_path,
        tasks=[{"task": task, "metadata": own} for task, own in options.items()],
        methods=["yarn", {"method": "halved", "tasks": ["own_questions"]}],
        metadata={"haystack": "long.txt"},
        plugin="halved.py",
        limit=2,
    )
    golden(list(runs), "names")
    golden(grouped(cache_keys(tmp_path / "out" / "replies.db")), "replies")
    for name, run in runs.items():
        samples = [without(sample, "reply", "metrics", "ending") for sample in run["samples"]]
        golden(without(run, "package_version", "processors", "notes") | {"samples": samples}, name, 1e-2)
