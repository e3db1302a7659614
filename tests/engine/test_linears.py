"""Prepacked weights and widened products change the speed alone."""

import pytest
import torch
from torch import nn

from dope_bench.engine import cpu
from dope_bench.engine import engine as serving
from tests.engine.tools import decode, engine_for, method_for, related_prompts
from tests.tiny import tiny_model

PLENTY = 2**30


@pytest.fixture
def packing(monkeypatch):
    """A CPU that packs. One without the bfloat16 instructions packs float32 copies in their place."""
    if cpu.has_bfloat16():
        return
    if not torch.backends.mkldnn.is_available():
        pytest.skip("needs a torch with oneDNN")
    pack = cpu._packed
    monkeypatch.setattr(cpu, "_packed", lambda weight, bias, _: pack(weight, bias, torch.float32))
    monkeypatch.setattr(cpu, "_can_pack", lambda _: True)
    monkeypatch.setattr(cpu, "is_emulated", lambda _: False)


@pytest.fixture
def widened(monkeypatch):
    """A CPU with no half-precision products. The tiles are small, so that a tiny layer has several."""
    monkeypatch.setattr(cpu, "_can_pack", lambda _: False)
    monkeypatch.setattr(cpu, "is_emulated", lambda dtype: dtype.itemsize == 2)
    monkeypatch.setattr(cpu, "_WEIGHTS_AT_ONCE", 2000)


@pytest.fixture(params=["packing", "widened"])
def either(request):
    request.getfixturevalue(request.param)


def is_tuned(layer):
    return "forward" in vars(layer)


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("rows", [1, 20, 300])
def test_a_tuned_layer_gives_the_stock_result(either, bias, rows):
    torch.manual_seed(0)
    layer, x = nn.Linear(96, 50, bias).bfloat16(), torch.randn(1, rows, 96).bfloat16()
    with torch.inference_mode(), cpu.tuned(layer, PLENTY):
        assert is_tuned(layer)
        got, strided = layer(x), layer(x.mT.contiguous().mT)
    assert not is_tuned(layer)
    torch.testing.assert_close(got, layer(x))
    torch.testing.assert_close(strided, got)


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="needs a torch with oneDNN")
@pytest.mark.parametrize("rows", [1, 20])
@pytest.mark.parametrize("spare", [PLENTY, 0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_large_layers_in_float32_give_the_stock_result(monkeypatch, rows, spare, dtype):
    monkeypatch.setattr(cpu, "is_emulated", lambda dtype: dtype.itemsize == 2)
    torch.manual_seed(0)
    layer, x = nn.Linear(256, 300).to(dtype), torch.randn(1, rows, 256).to(dtype)
    with torch.inference_mode(), cpu.tuned(layer, spare):
        assert is_tuned(layer)
        got = layer(x)
    torch.testing.assert_close(got, layer(x))


def test_layers_that_are_not_plain_are_left_alone(either):
    class Adapted(nn.Linear):
        pass

    plain, hooked, wrapped = (nn.Linear(8, 8).bfloat16() for _ in range(3))
    hooked.register_forward_pre_hook(lambda *_: None)
    wrapped.forward = own = wrapped.forward
    others = [hooked, Adapted(8, 8).bfloat16(), nn.Linear(8, 8), nn.Linear(8, 8, device="meta").bfloat16()]
    others.append(nn.Linear(8, 8).bfloat16())
    del others[-1].weight
    with cpu.tuned(nn.Sequential(plain, wrapped, *others), PLENTY):
        assert is_tuned(plain)
        assert wrapped.forward is own
        assert not any(map(is_tuned, others))


def test_autocast_still_chooses_the_dtype(either):
    layer = nn.Linear(8, 8).bfloat16()
    with cpu.tuned(layer, PLENTY), torch.autocast("cpu", torch.float16):
        assert layer(torch.ones(9, 8).bfloat16()).dtype == torch.float16


def test_running_out_of_memory_while_packing_gives_every_copy_back(packing, monkeypatch):
    model, pack = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 64)).bfloat16(), cpu._packed

    def small_only(weight, *rest):
        if len(weight) > 8:
            raise RuntimeError("DefaultCPUAllocator: can't allocate memory")
        return pack(weight, *rest)

    monkeypatch.setattr(cpu, "_packed", small_only)
    with cpu.tuned(model, PLENTY):
        assert not any(map(is_tuned, model))


def tuned_while_decoding(model):
    engine, seen = engine_for(model), set()
    model.lm_head.register_forward_hook(lambda layer, *_: seen.add(is_tuned(layer)))
    return seen, torch.stack(decode(engine, method_for(model, 256), related_prompts(), [4] * 9)[1])


def assert_close_on_the_same_text(logits, wanted):
    """Rounding may break a tie either way, and the two replies then go on from different tokens."""
    parted = logits.argmax(-1) != wanted.argmax(-1)
    same = parted.cumsum(1) == parted
    assert same[:, -1].sum() > len(same) / 2
    torch.testing.assert_close(logits[same], wanted[same], atol=0.1, rtol=0)


def test_the_engine_packs_only_with_memory_to_spare(packing, monkeypatch):
    model = tiny_model("qwen2").bfloat16()
    roomy, logits = tuned_while_decoding(model)
    assert roomy == {True}
    assert not any(map(is_tuned, model.modules()))
    monkeypatch.setattr(serving, "free_bytes", lambda _: 100_000)
    tight, wanted = tuned_while_decoding(model)
    assert tight == {False}
    assert_close_on_the_same_text(logits, wanted)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_widened_product_rounds_only_once(widened, dtype):
    torch.manual_seed(0)
    layer, x = nn.Linear(200, 55).to(dtype), torch.randn(2, 9, 200).to(dtype)
    with torch.inference_mode(), cpu.tuned(layer, 0):
        assert is_tuned(layer)
        got = layer(x)
    exact = nn.functional.linear(x.double(), layer.weight.double(), layer.bias.double())
    assert got.dtype == dtype
    torch.testing.assert_close(got.double(), exact, rtol=torch.finfo(dtype).eps / 2, atol=1e-5)


def test_the_engine_widens_without_memory_to_spare(widened, monkeypatch):
    model = tiny_model("qwen2").bfloat16()
    monkeypatch.setattr(serving, "free_bytes", lambda _: 100_000)
    seen, logits = tuned_while_decoding(model)
    assert seen == {True}
    monkeypatch.setattr(cpu, "is_emulated", lambda _: False)
    seen, wanted = tuned_while_decoding(model)
    assert seen == {False}
    assert_close_on_the_same_text(logits, wanted)


def test_weights_changed_between_jobs_are_seen(either):
    model = tiny_model().bfloat16()
    engine = engine_for(model)
    job = (engine, method_for(model, 256), related_prompts()[:1], [1])
    (before,) = decode(*job)[1]
    model.lm_head.weight.data.mul_(2)
    torch.testing.assert_close(decode(*job)[1][0], 2 * before)


@pytest.mark.parametrize("native", [False, True])
def test_bfloat16_is_widened_where_onednn_would_only_emulate_it(monkeypatch, native):
    monkeypatch.setattr(torch.backends.mkldnn, "is_available", lambda: True)
    monkeypatch.setattr(torch.ops.mkldnn, "_is_mkldnn_bf16_supported", lambda: True, raising=False)
    monkeypatch.setattr(torch.cpu, "_is_avx512_supported", lambda: True)
    monkeypatch.setattr(cpu, "has_bfloat16", lambda: native)
    assert cpu.is_emulated.__wrapped__(torch.bfloat16) is not native
