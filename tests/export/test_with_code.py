"""An export with code, loaded by stock transformers in a new process, against its source."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from transformers import AutoModelForCausalLM, LlamaForCausalLM

from dope_bench import DopeError, DopeLM, Region, Scaling, apply, cli, export_model, register_method
from tests.export.test_equivalence import PROMPT, answers
from tests.tiny import TRAITS, tiny_model, tiny_tokenizer

IDS = torch.arange(3, 73)[None]
DYNAMIC = {"rope_parameters": {"rope_type": "dynamic", "rope_theta": 1e4, "factor": 2.0}}
LONGROPE = {"rope_type": "longrope", "short_factor": [1.0] * 8, "long_factor": [3.0] * 8}
MODELS = [
    *((family, {}) for family in ("llama3", *TRAITS)),
    ("llama", DYNAMIC),
    ("llama", {"rope_parameters": LONGROPE | {"rope_theta": 1e4, "original_max_position_embeddings": 32}}),
    ("mistral", {"sliding_window": 32, "max_position_embeddings": 32}),
]
PLUGIN = """
from dope_bench import Region, Scaling, register_method

@register_method("halve_far")
class HalveFar(Scaling):
    def regions(self, train_length, target_length):
        return [Region(0, 9), Region(9, None, query=lambda i: (i + 9) / 2, key=lambda j: j / 2)]
"""
USER = """
import json, sys, torch
from transformers import AutoModelForCausalLM

found = []
for folder in sys.argv[1:]:
    model = AutoModelForCausalLM.from_pretrained(folder, trust_remote_code=True)
    found.append(model.generate(torch.arange(3, 73)[None], max_new_tokens=6).tolist())
assert "lm_eval" not in sys.modules
print(json.dumps(found))
"""


@pytest.fixture(autouse=True)
def own_caches(tmp_path, monkeypatch):
    monkeypatch.setenv("DOPE_BENCH_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("HF_MODULES_CACHE", str(tmp_path / "modules"))
    monkeypatch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "modules"))


@pytest.mark.parametrize("models", [[("gemma3", {})], pytest.param(MODELS, marks=pytest.mark.slow)])
def test_a_new_process_gets_the_methods_replies_from_the_folder_alone(models, tmp_path):
    (plugin := tmp_path / "mine.py").write_text(PLUGIN)
    (text := tmp_path / "text.txt").write_text(PROMPT)
    settings = {"method": "dope_gaussian", "base": "halve_far", "plugin": plugin, "calibration": text}
    settings |= {"num_heads": 2, "train_length": 32, "target_length": 512, "tokenizer": tiny_tokenizer()}
    folders, wanted = [], []
    for number, (family, config) in enumerate(models):
        model = tiny_model(family, **config)
        folders.append(export_model(tmp_path / f"export{number}", True, pretrained=model, **settings))
        with pytest.raises(Exception, match="dope_bench_"):
            type(model).from_pretrained(folders[-1])
        reply, score = answers(DopeLM(model, **settings))
        assert answers(DopeLM(folders[-1], trust_remote_code=True)) == (reply, pytest.approx(score, abs=2e-3))
        with apply(model, **settings):
            wanted.append(model.generate(IDS, max_new_tokens=6).tolist())
    plugin.unlink(), text.unlink()
    path = os.pathsep.join(filter(None, [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")]))
    done = subprocess.run(
        [sys.executable, "-c", USER, *folders],
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONPATH": path},
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout.splitlines()[-1]) == wanted


def test_the_folder_does_not_load_without_its_code(tiny_llama_dir, tmp_path, capsys, monkeypatch):
    folder = tmp_path / "out"
    words = ["export", "--model_args", f"pretrained={tiny_llama_dir},method=dca,target_length=1k"]
    assert cli.main([*words, "--output", str(folder)]) == 2 and "--with-code" in capsys.readouterr().err
    assert cli.main([*words, "--output", str(folder), "--with-code"]) == 0
    monkeypatch.setattr("builtins.input", lambda _: "no")
    with pytest.raises(ValueError, match="trust_remote_code=True"):
        AutoModelForCausalLM.from_pretrained(folder)
    assert "architectures" not in json.loads((folder / "config.json").read_text())
    with pytest.raises(KeyError, match="dope_bench_default"):
        LlamaForCausalLM.from_pretrained(folder)
    model = AutoModelForCausalLM.from_pretrained(folder, trust_remote_code=True, dtype=torch.bfloat16)
    assert (model.dtype, model.config.max_position_embeddings) == (torch.bfloat16, 1024)
    with pytest.raises(DopeError, match="over the target_length of 1,024"):
        model(torch.ones(1, 1025).long())


def as_first_written(folder):
    """The earliest exports had no seal on `rope_type`, and no `from_dict` in their code."""
    config, code = folder / "config.json", folder / "modeling_dope_bench.py"
    saved = json.loads(config.read_text().replace('"rope_type": "dope_bench_', '"rope_type": "'))
    config.write_text(json.dumps(saved | {"rope_scaling": None}))
    code.write_text(re.sub(r"\n    @classmethod\n.*\n.*\n", "", code.read_text()))


@pytest.mark.parametrize("earliest", [False, True])
def test_a_loaded_export_is_saved_with_its_method(earliest, tmp_path):
    (plugin := tmp_path / "mine.py").write_text(PLUGIN)
    source, ids = tiny_model(max_position_embeddings=32, **DYNAMIC), IDS
    settings = {
        "method": "dope_all",
        "heads": "L1H1",
        "base": "halve_far",
        "plugin": plugin,
        "target_length": 99,
    }
    first = export_model(
        tmp_path / "a", with_code=True, pretrained=source, tokenizer=tiny_tokenizer(), **settings
    )
    if earliest:
        as_first_written(first)
    apply(source, **settings)
    AutoModelForCausalLM.from_pretrained(first, trust_remote_code=True).save_pretrained(
        second := tmp_path / "b"
    )
    plugin.unlink(), shutil.rmtree(first)
    again = AutoModelForCausalLM.from_pretrained(second, trust_remote_code=True)
    assert torch.equal(again(ids).logits, source(ids).logits)
    with pytest.raises(DopeError, match="before its code is added"):
        again.save_pretrained(tmp_path / "c", push_to_hub=True)
    lm = DopeLM(second, tokenizer=tiny_tokenizer(), trust_remote_code=True)
    assert (lm.resolve().train_length, lm.resolve().target_length) == (64, 99)  # 32 positions, scaled by 2.
    with pytest.raises(KeyError):
        LlamaForCausalLM.from_pretrained(second)
    with pytest.raises(DopeError, match="mine.py. Give trust_remote_code=True"):
        DopeLM(second)


def test_a_method_that_only_this_program_knows_is_refused(tmp_path, registry_left_as_found):
    @register_method("local_only")
    class LocalOnly(Scaling):
        def regions(self, train_length, target_length):
            return [Region(0, 5)]

    with pytest.raises(DopeError, match="only in this program.*plugin="):
        export_model(tmp_path / "out", with_code=True, method="local_only", target_length=64)
