"""An export with code, loaded by stock transformers in a new process, against `--model dope`."""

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
from dope_bench.methods.registry import REGISTERED
from tests.apply.test_generate import METHODS, MODELS, ROWS, SIZES
from tests.apply.tools import padded
from tests.engine.tools import decode
from tests.model.tools import STORY
from tests.tiny import tiny_tokenizer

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

inputs, found = {name: torch.tensor(rows) for name, rows in json.loads(sys.argv[1]).items()}, []
for folder in sys.argv[2:]:
    model = AutoModelForCausalLM.from_pretrained(folder, trust_remote_code=True)
    batches = [{name: rows[:count] for name, rows in inputs.items()} for count in (1, None)]
    found.append([model.generate(**x, max_new_tokens=6, eos_token_id=None)[:, -6:].tolist() for x in batches])
assert "lm_eval" not in sys.modules
print(json.dumps(found))
"""


@pytest.fixture(autouse=True)
def own_caches(tmp_path, monkeypatch):
    monkeypatch.setenv("DOPE_BENCH_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("HF_MODULES_CACHE", str(tmp_path / "modules"))
    monkeypatch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "modules"))


def test_a_new_process_gets_the_engines_replies_from_the_folder_alone(tmp_path):
    (plugin := tmp_path / "mine.py").write_text(PLUGIN)
    (text := tmp_path / "text.txt").write_text(STORY)
    cases = [(family, METHODS[at % len(METHODS)]) for at, family in enumerate(MODELS)]
    cases += [
        (
            "llama3",
            {"method": "dope_all", "base": "halve_far", "plugin": str(plugin), "calibration": str(text)},
        )
    ]
    folders, wanted = [], []
    for at, (family, settings) in enumerate(cases):
        given = {"pretrained": MODELS[family](), "tokenizer": tiny_tokenizer(), **SIZES, **settings}
        folders.append(export_model(tmp_path / f"export{at}", with_code=True, **given))
        with pytest.raises(Exception, match="dope_bench_"):
            type(given["pretrained"]).from_pretrained(folders[-1])
        lm = DopeLM(**given)
        replies, _ = decode(lm.engine, lm.resolve(), ROWS, [6] * len(ROWS))
        wanted.append([replies[:1], replies])
        again = DopeLM(folders[-1], trust_remote_code="plugin" in settings)
        assert decode(again.engine, again.resolve(), ROWS, [6] * len(ROWS))[0] == replies, family
    plugin.unlink(), text.unlink()
    inputs = json.dumps({name: rows.tolist() for name, rows in padded(ROWS).items()})
    path = os.pathsep.join(filter(None, [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")]))
    done = subprocess.run(
        [sys.executable, "-c", USER, inputs, *folders],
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
    source, ids = MODELS["dynamic"](), torch.as_tensor(ROWS[0]).long()[None]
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
    lm = DopeLM(second, tokenizer=tiny_tokenizer(), trust_remote_code=True)
    assert (lm.resolve().train_length, lm.resolve().target_length) == (64, 99)  # 32 positions, scaled by 2.
    with pytest.raises(KeyError):
        LlamaForCausalLM.from_pretrained(second)
    with pytest.raises(DopeError, match="mine.py. Give trust_remote_code=True"):
        DopeLM(second)


def test_a_method_that_only_this_program_knows_is_refused(tmp_path):
    @register_method("local_only")
    class LocalOnly(Scaling):
        def regions(self, train_length, target_length):
            return [Region(0, 5)]

    try:
        with pytest.raises(DopeError, match="only in this program.*plugin="):
            export_model(tmp_path / "out", with_code=True, method="local_only", target_length=64)
    finally:
        del REGISTERED["local_only"]
