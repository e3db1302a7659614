"""What cannot be exported is refused before any calibration, and nothing is overwritten or left behind."""

import errno
import json
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from safetensors.torch import load_file

from dope_bench import DopeError, DopeLM, cli, export_model
from dope_bench.export import checkpoint
from tests.tiny import tiny_model, tiny_tokenizer

MIXED = {"use_sliding_window": True, "sliding_window": 16, "max_window_layers": 1}
DYNAMIC = {"rope_parameters": {"rope_type": "dynamic", "rope_theta": 10000.0, "factor": 2.0}}


@pytest.fixture
def no_calibration(monkeypatch):
    monkeypatch.setattr(DopeLM, "resolve", lambda *_: pytest.fail("calibration was reached"))


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def export_one_head(output, source):
    return export_model(output, pretrained=str(source), method="dope_all", target_length=512, heads="L1H2")


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"method": "dope_gaussian"}, "export dope_gaussian exactly.*--with-code"),
        ({"method": "self_extend"}, "export self_extend exactly.*--with-code"),
        ({"method": "dope_all", "base": "dca"}, "export dca exactly"),
        ({"method": "pi", "logit_scale": "logn"}, "export logit_scale=logn"),
        ({"method": "pi", "target_length": None}, "Add target_length="),
        ({"heads": "L0H0"}, "Name a method.*yarn"),
        ({"with_code": True}, "Name a method.*dca"),
    ],
)
def test_settings_are_refused_before_a_model_is_read(settings, reason, tmp_path):
    with pytest.raises(DopeError, match=reason):
        export_model(tmp_path / "out", **{"pretrained": "absent", "target_length": 512} | settings)


@pytest.mark.parametrize(
    ("family", "config", "settings", "reason"),
    [
        ("qwen3", {}, {"method": "dope_parts"}, "QK-norm"),
        ("gemma3", {}, {"method": "dope_parts"}, "QK-norm"),
        ("Olmo2Config", {}, {}, "spans several heads"),
        ("Phi3Config", {}, {}, "no q_proj"),
        ("qwen2", MIXED, {}, "sliding-window layers"),
        ("llama", DYNAMIC, {"base": "rope"}, "changes with the length"),
    ],
)
def test_inexact_models_are_refused(family, config, settings, reason, tmp_path, no_calibration):
    model, settings = tiny_model(family, **config), {"method": "dope_all"} | settings
    with pytest.raises(DopeError, match=reason):
        export_model(
            tmp_path / "out", pretrained=model, tokenizer=tiny_tokenizer(), target_length=512, **settings
        )
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("sign", ["configuration", "weights"])
def test_quantised_weights_are_refused(sign, tmp_path, no_calibration):
    model = tiny_model()
    if sign == "configuration":
        model.config.quantization_config = SimpleNamespace(quant_method="gptq")
    else:
        model.model.layers[0].mlp.packed = torch.nn.Parameter(torch.zeros(4, dtype=torch.uint8), False)
    with pytest.raises(DopeError, match="quantised"):
        export_model(
            tmp_path / "out", pretrained=model, tokenizer=tiny_tokenizer(), method="pi", target_length=512
        )


@pytest.mark.parametrize(
    "output", ["source", "source/inner", "link", "link/inner", "full", "file", "file/inner"]
)
def test_nothing_is_overwritten(output, tiny_llama_dir, tmp_path):
    source = shutil.copytree(tiny_llama_dir, tmp_path / "source")
    (tmp_path / "link").symlink_to(source)
    (tmp_path / "full").mkdir()
    for path in (tmp_path / "full" / "notes.txt", tmp_path / "file"):
        path.write_text("mine")
    with pytest.raises(DopeError, match="--output"):
        export_one_head(tmp_path / output, source)
    assert files(source) == files(tiny_llama_dir)


@pytest.mark.parametrize(
    ("fault", "raised"),
    [(OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)), DopeError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_fault_in_mid_write_leaves_nothing(fault, raised, tiny_llama_dir, tmp_path, monkeypatch):
    def fail(_, staging):
        assert (staging / "model.safetensors").exists() and not (tmp_path / "out").exists()
        raise fault

    monkeypatch.setattr(checkpoint, "copy_files", fail)
    with pytest.raises(raised):
        export_one_head(tmp_path / "out", tiny_llama_dir)
    assert not any(tmp_path.iterdir())


def test_an_empty_folder_is_filled_in_place_or_not_at_all(tiny_llama_dir, tmp_path, monkeypatch):
    """A mount point can be neither removed nor replaced."""
    (tmp_path / "lost+found").mkdir()
    rename, before = Path.rename, tmp_path.stat().st_ino

    def interrupted(path, place):
        if place == tmp_path / "config.json":
            assert (tmp_path / "model.safetensors").exists()
            raise KeyboardInterrupt
        return rename(path, place)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "rename", interrupted)
        export_one_head(tmp_path, tiny_llama_dir)
    assert list(tmp_path.iterdir()) == [tmp_path / "lost+found"]
    monkeypatch.chdir(tmp_path)
    export_one_head(tmp_path, tiny_llama_dir)
    assert tmp_path.stat().st_ino == before and Path("config.json").exists() and not list(tmp_path.glob(".*"))


def test_small_disk_is_noticed_first(tiny_llama_dir, tmp_path, monkeypatch, no_calibration):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(DopeError, match="GiB free"):
        export_one_head(tmp_path / "new" / "out", tiny_llama_dir)


def test_an_export_is_not_scaled_twice(tiny_llama_dir, tmp_path):
    folder = export_one_head(tmp_path / "first", tiny_llama_dir)
    with pytest.raises(DopeError, match="already an export of method=dope_all at target_length=512"):
        export_one_head(tmp_path / "second", folder)

    for method in ("rope", "pi"):
        assert DopeLM(str(folder), method=method, target_length=512).resolve().alpha == 1
    config = json.loads((folder / "config.json").read_text())
    config["dope_bench_export"]["format"] += 1
    (folder / "config.json").write_text(json.dumps(config))
    with pytest.raises(DopeError, match="newer dope-bench"):
        DopeLM(folder)


def test_command_changes_only_the_heads_rows_and_keeps_the_dtype(tiny_llama_dir, tmp_path):
    source = files(tiny_llama_dir)
    arguments = f"pretrained={tiny_llama_dir},method=dope_all,target_length=1k,heads=L1H2,dtype=bfloat16"
    assert cli.main(["export", "--model_args", arguments, "--device", "cpu", "--output", str(tmp_path)]) == 0
    expected = {k: v.bfloat16() for k, v in load_file(tiny_llama_dir / "model.safetensors").items()}
    expected["model.layers.1.self_attn.q_proj.weight"][32:48] = 0
    torch.testing.assert_close(load_file(tmp_path / "model.safetensors"), expected, rtol=0, atol=0)
    config = json.loads((tmp_path / "config.json").read_text())
    assert config["rope_theta"] == pytest.approx(10000 * 13 ** (16 / 14))  # α = 4, so s = 13; d = 16.
    assert (config["rope_scaling"], config["dtype"]) == (None, "bfloat16")
    assert files(tiny_llama_dir) == source
    assert cli.main(["export", "--model_args", arguments, "--output", str(tmp_path)]) == 2


def test_weights_that_are_not_in_memory_or_not_merged_are_refused():
    offloaded, adapted = tiny_model(), tiny_model()
    offloaded.model.layers[1].to("meta")
    adapted.peft_config = {}
    for model, reason in ((offloaded, "offloaded weights"), (adapted, "cannot be merged")):
        with pytest.raises(DopeError, match=reason):
            checkpoint.require_writable(model)


def test_a_window_that_only_a_server_would_apply_is_refused(tmp_path):
    model = tiny_model("mistral", max_position_embeddings=64, sliding_window=64)
    with pytest.raises(DopeError, match="a server would apply its sliding window"):
        export_model(
            tmp_path / "out", pretrained=model, tokenizer=tiny_tokenizer(), method="pi", target_length=256
        )
