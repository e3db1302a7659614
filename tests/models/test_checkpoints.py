"""Checkpoints as published: quantised, adapted, or stating more positions than they were trained on."""

import peft
import pytest
import torch

from dope_bench import DopeLM, apply
from dope_bench.errors import DopeError
from dope_bench.models.checkpoints import pretrained_length
from dope_bench.models.fingerprint import model_fingerprint
from tests.harness.tools import STORY, generations, request, tiny_lm, tokens_fed
from tests.tiny import LLAMA3_ROPE, tiny_config, tiny_model, tiny_tokenizer


class Packed(torch.Tensor):
    """A weight as torchao holds one: a tensor with no storage, around small numbers and their scale."""

    def __new__(cls, numbers, scale):
        packed = torch.Tensor._make_wrapper_subclass(cls, numbers.shape, dtype=torch.float32)
        packed.numbers, packed.scale = numbers, scale
        return packed

    def __tensor_flatten__(self):
        return ["numbers", "scale"], {"rounding": lambda x: x}

    @classmethod
    def __torch_dispatch__(cls, function, types, args, kwargs=None):
        if function is not torch.ops.aten.detach.default:
            raise NotImplementedError(function)
        return Packed(args[0].numbers, args[0].scale)


@pytest.mark.parametrize("dtype", [torch.int8, torch.float8_e4m3fn], ids=str)
def test_a_quantised_weights_numbers_and_scale_are_its_fingerprint(dtype):
    def fingerprint(number, scale):
        model = tiny_model()
        weight = Packed(torch.full((64, 512), number).to(dtype).T, torch.tensor(scale))
        model.lm_head._parameters["weight"] = weight
        return model_fingerprint(model)

    assert fingerprint(1, 0.5) == fingerprint(1, 0.5)
    assert len({fingerprint(1, 0.5), fingerprint(2, 0.5), fingerprint(1, 0.25)}) == 3


def test_torchaos_own_checkpoints_run(tiny_llama_dir, tmp_path):
    quantization = pytest.importorskip("torchao.quantization")
    from transformers import AutoModelForCausalLM, TorchAoConfig

    ids = set()
    for name in ("Int8WeightOnlyConfig", "Int8DynamicActivationInt8WeightConfig", "Float8WeightOnlyConfig"):
        config = TorchAoConfig(getattr(quantization, name)())
        AutoModelForCausalLM.from_pretrained(tiny_llama_dir, quantization_config=config).save_pretrained(
            tmp_path / name
        )
        arguments = {"method": "pi", "load_check": "warn" if "Dynamic" in name else "strict"}
        first, second = (DopeLM(tmp_path / name, tokenizer=tiny_tokenizer(), **arguments) for _ in range(2))
        assert any(first.generate_until(generations(doc={"context_length": 512})))
        assert first.get_model_info()["dope"]["model_id"] == second.model_id
        ids.add(first.model_id)
    assert len(ids) == 3


def test_a_model_with_no_fingerprint_fails_before_any_work():
    lm = tiny_lm(method="pi")
    lm.model.register_buffer("elsewhere", torch.empty(3, device="meta"))
    with tokens_fed(lm) as fed, pytest.raises(DopeError, match="elsewhere"):
        lm.generate_until(generations())
    assert not fed


YARN = {"rope_type": "yarn", "rope_theta": 1e4, "factor": 4.0, "original_max_position_embeddings": 256}
LINEAR = {"rope_type": "linear", "rope_theta": 1e4, "factor": 8.0}
CARD = YARN | {"original_max_position_embeddings": 32768}
DUAL = {"chunk_size": 200, "local_size": 40, "original_max_position_embeddings": 256}
MILLION = {"max_position_embeddings": 1010000, "dual_chunk_attention_config": DUAL}


@pytest.mark.parametrize(
    ("family", "config", "length"),
    [
        ("qwen3", {"max_position_embeddings": 40960}, 32768),
        ("Qwen3MoeConfig", {"max_position_embeddings": 40960}, 32768),
        ("qwen2", {"max_position_embeddings": 131072}, 32768),
        ("qwen3", {"max_position_embeddings": 40960, "rope_parameters": CARD}, 131072),
        ("qwen2", {"max_position_embeddings": 131072, "rope_parameters": CARD | {"factor": 2.0}}, 65536),
        ("qwen3", {"max_position_embeddings": 262144}, 262144),
        ("llama", {"max_position_embeddings": 40960}, 40960),
        ("qwen2", MILLION, 256),
        ("llama", {"rope_parameters": YARN}, 1024),
        ("llama", {"rope_parameters": YARN, "max_position_embeddings": 1024}, 1024),
        ("llama", {"rope_parameters": LINEAR}, 2048),
        ("gemma3", {"rope_parameters": {"full_attention": LINEAR, "sliding_attention": {}}}, 256),
        ("llama3", {"max_position_embeddings": 512}, 512),  # As Llama 3.1: more than its factor reaches.
        ("llama", {"rope_parameters": LLAMA3_ROPE | {"factor": 32.0}}, 256),  # As Llama 3.2: less.
        ("Phi3Config", {"original_max_position_embeddings": 128}, 256),
    ],
)
def test_the_length_that_a_checkpoint_reaches(family, config, length):
    assert pretrained_length(tiny_config(family, **config)) == length


def test_alpha_counts_from_the_publishers_length():
    config, settings = {"max_position_embeddings": 40960}, {"method": "yarn", "target_length": "64k"}
    assert tiny_lm("qwen3", config, **settings).resolve().alpha == 2
    assert tiny_lm("qwen3", config, **settings, train_length=40960).resolve().alpha == 1.6
    assert apply(tiny_model("qwen3", **config), **settings).settings["train_length"] == 32768


def test_a_shipped_scaling_is_not_applied_twice():
    model, ids = tiny_model(rope_parameters=YARN), torch.arange(3, 303)[None]
    stock = model(ids).logits
    apply(model, method="yarn", target_length=1024)
    torch.testing.assert_close(model(ids).logits, stock, atol=1e-3, rtol=0)


def test_a_short_request_meets_no_dynamic_scaling():
    config = {"rope_parameters": LINEAR | {"rope_type": "dynamic"}}
    scaled, plain = (tiny_lm("llama", own, method="rope") for own in (config, {}))
    assert scaled.generate_until(generations()) == plain.generate_until(generations())


@pytest.mark.parametrize(
    ("given", "sizes"),
    [({}, (200, 40)), ({"local_window": 0}, (200, 0)), ({"train_length": 64}, (48, 8))],
)
def test_dca_takes_the_sizes_that_a_checkpoint_states(given, sizes):
    settings, wanted = {"method": "dca", "target_length": 1024, **given}, ("chunk_size", "local_window")
    assert tiny_lm("qwen2", MILLION, **settings).resolve().arguments == dict(zip(wanted, sizes, strict=True))
    assert tuple(map(apply(tiny_model("qwen2", **MILLION), **settings).settings.get, wanted)) == sizes


def test_a_long_text_is_not_scored_in_windows_that_hide_the_method():
    lm, texts = tiny_lm(method="pi"), [request("Short."), request(STORY * 6)]
    with tokens_fed(lm) as fed, pytest.raises(DopeError, match="method=pi .* target_length="):
        lm.loglikelihood_rolling(texts)
    assert not fed and lm.loglikelihood_rolling(texts[:1])
    ids = torch.tensor([lm.tok_encode(STORY * 6)])
    assert 256 < ids.shape[1] <= 512
    halved = tiny_model(rope_parameters=LINEAR | {"factor": 2.0})
    wanted = -halved(ids, labels=ids).loss.item() * (ids.shape[1] - 1)
    lm.configure(method="pi", target_length=512)
    assert lm.loglikelihood_rolling(texts[1:]) == [pytest.approx(wanted, rel=1e-5)]


def test_a_scaling_that_no_layer_would_take_is_refused():
    lm = tiny_lm("mistral", {"sliding_window": 8}, method="pi")
    assert lm.generate_until(generations())  # Inside the window, it is not meant to act.
    with tokens_fed(lm) as fed, pytest.raises(DopeError, match="pi would change nothing"):
        lm.generate_until(generations(doc={"context_length": 999}))
    assert not fed


@pytest.mark.parametrize(
    ("kind", "own", "message"),
    [
        (peft.PromptTuningConfig, {"num_virtual_tokens": 3}, "prompt-tuning adapter"),
        (peft.PrefixTuningConfig, {"num_virtual_tokens": 3}, "prefix-tuning adapter"),
        (peft.LoraConfig, {"alora_invocation_tokens": [5], "target_modules": ["q_proj"]}, "activated LoRA"),
    ],
)
def test_an_adapter_that_needs_the_whole_prompt_is_refused_by_name(tmp_path, kind, own, message):
    model = peft.get_peft_model(tiny_model(), kind(task_type="CAUSAL_LM", **own))
    with pytest.raises(DopeError, match=message):
        DopeLM(model, tokenizer=tiny_tokenizer())
    model.save_pretrained(tmp_path / "adapter")
    with pytest.raises(DopeError, match=message):
        DopeLM(tmp_path / "no weights", peft=str(tmp_path / "adapter"))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("load_in_4bit", "saved quantised"),
        ("load_in_8bit", "saved quantised"),
        ("bnb_4bit_compute_dtype", "saved quantised"),
        ("fp32_precision", "setting of torch"),
        ("tensor_parallel_size", "vLLM"),
    ],
)
def test_another_tools_argument_gets_its_real_cause(tmp_path, name, message):
    tiny_config().save_pretrained(tmp_path)
    with pytest.raises(DopeError, match=f"{name} is not a model argument.*{message}"):
        DopeLM(tmp_path, **{name: True})


def test_a_failed_load_check_can_be_overruled_on_the_record():
    model = tiny_model()
    model.lm_head.register_forward_hook(lambda _, inputs, logits: logits * logits.shape[1])
    with pytest.raises(DopeError, match="load_check=warn"):
        DopeLM(model, tokenizer=tiny_tokenizer())
    lm = DopeLM(model, tokenizer=tiny_tokenizer(), load_check="warn")
    assert lm.get_model_info()["dope"]["load_check"]["verdict"] == "overruled"
    assert tiny_lm().get_model_info()["dope"]["load_check"]["verdict"] == "matches"


def test_float32_with_tf32_switched_on():
    wanted, before = tiny_lm(method="rope").generate_until(generations()), torch.backends.fp32_precision
    torch.backends.fp32_precision = "tf32"
    try:
        assert tiny_lm(method="rope").generate_until(generations()) == wanted
    finally:
        torch.backends.fp32_precision = before
