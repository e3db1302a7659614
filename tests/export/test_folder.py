"""What an export's folder holds beside its weights, and `--model dope` on it."""

import json
import shutil

import pytest
import transformers

from dope_bench import DopeError, DopeLM, export_model
from tests.export.test_equivalence import PLUGIN, TARGET, answers
from tests.tiny import save_tiny, tiny_config, tiny_tokenizer


def read(path):
    return json.loads(path.read_text())


def add(path, **values):
    path.write_text(json.dumps(read(path) | values))


@pytest.mark.parametrize(("method", "with_code"), [("yarn", False), ("dca", True)])
def test_an_export_runs_as_it_is(method, with_code, tiny_llama_dir, tmp_path):
    given = {"pretrained": tiny_llama_dir, "method": method, "target_length": TARGET}
    folder, (reply, score) = export_model(tmp_path, with_code, **given), answers(DopeLM(**given))
    for settings in ({}, {"method": "rope", "target_length": TARGET}):
        lm = DopeLM(folder, **settings)
        assert answers(lm) == (reply, pytest.approx(score, abs=2e-3))
        assert lm.get_model_info()["dope"]["export"]["method"] == method and lm.max_length == TARGET
    if with_code:
        for settings in ({"method": "pi"}, {"logit_scale": 2}, {"target_length": 999}, {"rope_theta": 500}):
            with pytest.raises(DopeError, match="name the original"):
                DopeLM(folder, **settings)
    else:
        assert "export" not in DopeLM(folder, method="pi").get_model_info()["dope"]


@pytest.mark.parametrize(
    ("stated", "target", "with_code"), [(256, TARGET, False), (256, TARGET, True), (131072, 65536, False)]
)
def test_every_stated_limit_is_the_new_one(stated, target, with_code, tmp_path):
    source = save_tiny(tmp_path / "source", "qwen2", max_position_embeddings=stated)
    tokenizer = tiny_tokenizer()
    tokenizer("Text", truncation=True, max_length=stated)
    tokenizer.save_pretrained(source)
    limits = {
        "config.json": ("max_position_embeddings", "seq_length", "max_sequence_length", "n_positions"),
        "generation_config.json": ("max_length",),
        "tokenizer_config.json": ("model_max_length", "max_length"),
    }
    for file, names in limits.items():
        add(source / file, **dict.fromkeys(names, stated))
    folder = export_model(
        tmp_path / "out", with_code=with_code, pretrained=source, method="yarn", target_length=target
    )
    assert {read(folder / file)[name] for file, names in limits.items() for name in names} == {target}
    assert (read(folder / "tokenizer.json")["truncation"] or {"max_length": target})["max_length"] == target


@pytest.mark.parametrize("place", ["folder", "hub"])
def test_all_beside_the_weights_comes_along(place, tmp_path, monkeypatch):
    repository, commit = tmp_path / "models--lab--seeing", "a" * 40
    source = repository / "snapshots" / commit
    vision = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    config = transformers.Gemma3Config(
        text_config=tiny_config("gemma3"), vision_config=vision | {"image_size": 256}
    )
    transformers.AutoModelForCausalLM.from_config(config).save_pretrained(source, max_shard_size="100KB")
    tiny_tokenizer().save_pretrained(source)
    kept = ("preprocessor_config.json", "processor_config.json", "LICENSE", "README.md", "figures/plot.svg")
    stale = ("pytorch_model.bin", "params.json", ".env", "checkpoint-9/config.json", "checkpoint-9/log.txt")
    for name in (*kept, *stale):
        (source / name).parent.mkdir(exist_ok=True)
        (source / name).write_text(json.dumps({"name": name}))
    if place == "hub":
        (repository / "refs").mkdir()
        (repository / "refs" / "main").write_text(commit)
        monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    name = "lab/seeing" if place == "hub" else source
    folder = export_model(tmp_path / "out", pretrained=name, method="yarn", target_length=TARGET)
    assert [read(folder / name)["name"] for name in kept] == list(kept)
    assert not any((folder / name).exists() for name in stale)
    assert [path.name for path in folder.glob("model*")] == ["model.safetensors"]


def test_two_tokenizers_are_not_mixed(tiny_llama_dir, tmp_path):
    source = shutil.copytree(tiny_llama_dir, tmp_path / "source")
    (source / "special_tokens_map.json").write_text('{"eos_token": "<pad>"}')
    given = {"pretrained": source, "tokenizer": str(tiny_llama_dir), "method": "pi", "target_length": TARGET}
    assert (
        transformers.AutoTokenizer.from_pretrained(export_model(tmp_path / "out", **given)).eos_token
        == "</s>"
    )


@pytest.mark.parametrize("with_code", [False, True])
def test_no_path_and_no_source_is_recorded(with_code, tmp_path, monkeypatch):
    monkeypatch.setenv("DOPE_BENCH_CACHE", str(tmp_path / "cache"))
    (private := tmp_path / "private").mkdir()
    (private / "mine.py").write_text(PLUGIN)
    (private / "text.txt").write_text("Some words to calibrate on. " * 200)
    given = {"pretrained": save_tiny(private / "model"), "plugin": private / "mine.py", "base": "slower"}
    given |= {"method": "dope_all", "calibration": private / "text.txt", "target_length": TARGET}
    folder = export_model(tmp_path / "out", with_code=with_code, **given)
    content = {path.name: path.read_bytes() for path in folder.iterdir()}
    assert not [name for name, held in content.items() if str(private).encode() in held]
    assert [name for name, held in content.items() if b"class Slower" in held] == ["mine.py"] * with_code
    record = read(folder / "config.json")["dope_bench_export"]
    assert record["pretrained"] == "model" and record["plugins"]["slower"].keys() == {"file", "sha256"}
