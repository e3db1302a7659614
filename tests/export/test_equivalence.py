"""An export under stock `--model hf` against its source under `--model dope`, in float32."""

import json
from contextlib import nullcontext

import peft
import pytest
import torch
from lm_eval.api.instance import Instance
from lm_eval.models.huggingface import HFLM
from transformers import AutoConfig

from dope_bench import DopeError, DopeLM, export_model
from tests.tiny import LLAMA3_ROPE, save_tiny, tiny_model, tiny_tokenizer
from tests.tiny_gguf import save_tiny_gguf

TARGET = 640  # 2.5 times the tiny models' training length.
PROMPT = " ".join(f"n{number * 37 % 101}" for number in range(90))
HEADS = "L0H1+L1H2+L1H3"
LINEAR = {"rope_type": "linear", "rope_theta": 10000.0, "factor": 2.0}


def answers(lm):
    assert 256 < len(lm.tok_encode(PROMPT)) < TARGET
    generation = Instance("generate_until", {}, (PROMPT, {"until": ["\n\n"], "max_gen_toks": 8}), 0)
    scoring = Instance("loglikelihood", {}, (PROMPT, " and the answer is 42"), 0)
    return lm.generate_until([generation])[0], lm.loglikelihood([scoring])[0][0]


def length_in_vllm(saved):
    """The `max_model_len` that vLLM derives from a config.json."""
    scaling = saved["rope_scaling"] or {}
    multiplies = scaling.get("rope_type") == "linear" and "gemma3" not in saved["model_type"]
    return int(saved["max_position_embeddings"] * (scaling["factor"] if multiplies else 1))


def assert_export_matches(folder, with_code=False, **model_args):
    model_args = (
        {"method": "dope_all"} | model_args | {"target_length": TARGET, "dtype": "float32", "device": "cpu"}
    )
    export_model(folder / "export", with_code=with_code, **model_args)
    reply, score = answers(DopeLM(**model_args))
    # In older releases of transformers, only eager attention caps the logits.
    stock = {"dtype": "float32", "device": "cpu", "attn_implementation": "eager"}
    served = answers(HFLM(str(folder / "export"), trust_remote_code=with_code, **stock))
    assert served == (reply, pytest.approx(score, abs=2e-3))


@pytest.mark.parametrize(
    ("family", "base"),
    [
        ("qwen2", "dynamic_ntk"),
        ("qwen3", "pi"),
        ("mistral", "ntk_by_parts"),
        ("gemma3", "yarn"),
        ("gemma3", "pi"),
    ],
)
def test_every_scaling(family, base, tmp_path):
    source = str(save_tiny(tmp_path / "source", family))
    assert_export_matches(tmp_path, pretrained=source, base=base, heads=HEADS)

    # A server that knows only the names from before transformers 5 must read the same settings.
    path = tmp_path / "export" / "config.json"
    current, saved = AutoConfig.from_pretrained(path.parent), json.loads(path.read_text())
    assert length_in_vllm(saved) == TARGET
    del saved["rope_parameters"]
    path.write_text(json.dumps(saved))
    assert AutoConfig.from_pretrained(path.parent).rope_parameters == current.rope_parameters


@pytest.mark.parametrize(
    ("family", "settings", "refusal"),
    [
        ("llama3", {"method": "dope_all", "base": "rope"}, None),
        ("llama", {"method": "rope", "logit_scale": 1.3}, None),
        ("gemma3", {"method": "dope_all", "base": "yarn", "logit_scale": "yarn"}, None),
        ("phi4", {"method": "pi", "logit_scale": 1.3}, "only the part of a head that rotates"),
        ("phi4", {"method": "yarn"}, None),
        ("glm4", {"method": "dope_parts", "base": "yarn"}, None),
        ("glm4_moe", {"method": "dope_all"}, "glm4_moe.*QK-norm"),
        ("smollm3", {"method": "dope_all", "base": "ntk_by_parts"}, None),
        ("gpt_oss", {"method": "dope_all", "base": "rope"}, None),
        ("gemma2", {"method": "dope_parts", "base": "rope"}, None),
        ("gemma2", {"method": "pi"}, "gemma2.*sliding-window"),
        ("gemma4", {"method": "pi"}, None),
        ("gemma4", {"method": "yarn"}, "gemma4"),
        ("qwen3_5", {"method": "yarn"}, None),
        ("qwen3_next", {"method": "dope_all"}, "qwen3_next.*q_proj"),
    ],
)
def test_newer_families_match_or_are_refused_by_name(family, settings, refusal, tmp_path):
    settings |= {"heads": "L1H2+L1H3"} if settings["method"].startswith("dope") else {}
    with pytest.raises(DopeError, match=refusal) if refusal else nullcontext():
        assert_export_matches(tmp_path, pretrained=str(save_tiny(tmp_path / "source", family)), **settings)


PLUGIN = """
import torch
from dope_bench import Mask, Rope, Scaling, SelfExtend, register_method

@register_method("slower")
class Slower(Scaling):
    def frequencies(self, theta, train_length, target_length):
        return theta / 3 * (torch.arange(len(theta)) < 6)

@register_method("sharper")
class Sharper(Scaling):
    def embedding(self, shipped, train_length, target_length):
        return Rope(shipped.theta**1.2, shipped.base, 1.1)

@register_method("sharper_still")
class SharperStill(Scaling):
    def embedding(self, shipped, train_length, target_length):
        return Rope(shipped.theta * (shipped.theta > 0.01), shipped.base, 1.1)

@register_method("disguised")
class Disguised(Scaling):
    def resolved(self, train_length, target_length):
        return SelfExtend(8, 4)

@register_method("odd_bands")
class OddBands(Mask):
    def removed(self, shipped):
        return torch.arange(2 * len(shipped.theta)) % 2 == 1

@register_method("first_half")
class FirstHalf(Mask):
    def removed(self, shipped):
        return torch.arange(2 * len(shipped.theta)) < len(shipped.theta)
"""


def test_of_plug_ins_only_frequencies_and_a_mask_of_whole_bands_need_no_code(tiny_llama_dir, tmp_path):
    (tmp_path / "mine.py").write_text(PLUGIN)
    given = {"pretrained": str(tiny_llama_dir), "plugin": str(tmp_path / "mine.py"), "heads": HEADS}
    for method, reason in {
        "disguised": "depends on the key",
        "sharper_still": "no RoPE configuration gives",
        "first_half": "half of a band",
    }.items():
        with pytest.raises(DopeError, match=f"{reason}.*--with-code"):
            assert_export_matches(tmp_path, method=method, **given)
    for base in ("slower", "sharper"):
        assert_export_matches(tmp_path / base, method="odd_bands", base=base, **given)
        assert length_in_vllm(json.loads((tmp_path / base / "export" / "config.json").read_text())) == TARGET


@pytest.mark.parametrize("method", ["dynamic_ntk", "yarn"])
def test_a_scaling_on_top_of_a_checkpoints_own(method, tmp_path):
    blended = LLAMA3_ROPE | {"original_max_position_embeddings": 64}
    source = save_tiny(tmp_path / "source", rope_parameters=blended)
    assert_export_matches(tmp_path, pretrained=str(source), method=method)
    assert AutoConfig.from_pretrained(tmp_path / "export").rope_parameters["rope_type"] == "longrope"


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_export_with_code_and_an_adapter(tmp_path, monkeypatch):
    monkeypatch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "modules"))
    model = with_lora(tiny_model(), ["q_proj"])
    assert_export_matches(tmp_path, True, pretrained=model, tokenizer=tiny_tokenizer(), method="self_extend")


@pytest.mark.parametrize("bands", ["low", "high"])
def test_by_parts_with_a_query_bias(bands, tmp_path):
    source = str(save_tiny(tmp_path / "source", "qwen2"))
    assert_export_matches(tmp_path, pretrained=source, method="dope_parts", bands=bands, heads=HEADS)


@pytest.mark.parametrize(
    ("family", "config", "settings"),
    [
        ("llama", {"rope_parameters": LINEAR}, {"method": "pi"}),
        ("llama", {"tie_word_embeddings": True}, {"method": "yarn", "train_length": 128}),
        ("mistral", {"sliding_window": 32}, {"method": "dope_all", "heads": HEADS}),
    ],
)
def test_unusual_checkpoints(family, config, settings, tmp_path):
    assert_export_matches(
        tmp_path, pretrained=str(save_tiny(tmp_path / "source", family, **config)), **settings
    )


@pytest.mark.parametrize(
    ("config", "settings"),
    [
        ({}, {"method": "pi", "train_length": 128}),
        ({"rope_parameters": LINEAR}, {"method": "pi"}),
        ({"rope_parameters": LINEAR}, {"method": "rope"}),
    ],
)
def test_every_reader_takes_a_linear_scaling_for_its_target_length(config, settings, tmp_path):
    source = str(save_tiny(tmp_path / "source", **config))
    folder = export_model(tmp_path / "export", pretrained=source, target_length=TARGET, **settings)
    assert length_in_vllm(json.loads((folder / "config.json").read_text())) == TARGET
    assert HFLM(str(folder), device="cpu").max_length == TARGET
    assert DopeLM(folder, method="pi", target_length=2 * TARGET).resolve().alpha == 2


def test_a_checkpoints_dual_chunk_settings_are_left_out(tmp_path):
    source = save_tiny(tmp_path / "source", "qwen2", dual_chunk_attention_config={"chunk_size": 192})
    assert "dual_chunk" in (source / "config.json").read_text()
    folder = export_model(tmp_path / "export", pretrained=str(source), method="rope", target_length=TARGET)
    assert "dual_chunk_attention_config" not in json.loads((folder / "config.json").read_text())


def test_gguf(tmp_path):
    (tmp_path / "source").mkdir()
    source = save_tiny_gguf(tmp_path / "source" / "tiny.gguf")
    assert_export_matches(tmp_path, pretrained=str(source.parent), gguf_file=source.name, heads=HEADS)


def with_lora(model, targets):
    torch.manual_seed(0)
    return peft.get_peft_model(model, peft.LoraConfig(r=2, target_modules=targets, init_lora_weights=False))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("targets", [["q_proj", "v_proj"], ["embed_tokens"]])
def test_adapter_is_merged_before_rows_are_zeroed(targets, tmp_path):
    sizes = {"tie_word_embeddings": True, "vocab_size": len(tiny_tokenizer())}
    source = save_tiny(tmp_path / "source", **sizes)
    with_lora(tiny_model(**sizes), targets).save_pretrained(tmp_path / "lora", save_embedding_layers=False)
    assert_export_matches(tmp_path, pretrained=str(source), peft=str(tmp_path / "lora"), heads=HEADS)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("adapted", [False, True])
def test_model_object_is_left_as_found(adapted, tmp_path):
    model, tokenizer = tiny_model("qwen2", tie_word_embeddings=True), tiny_tokenizer()
    model, tokenizer.model_max_length = with_lora(model, ["q_proj", "lm_head"]) if adapted else model, 256
    weights, config = {k: v.clone() for k, v in model.state_dict().items()}, model.config.to_dict()
    assert_export_matches(tmp_path, pretrained=model, tokenizer=tokenizer, heads=HEADS)
    torch.testing.assert_close(dict(model.state_dict()), weights, rtol=0, atol=0)
    assert (model.config.to_dict(), tokenizer.model_max_length) == (config, 256)
