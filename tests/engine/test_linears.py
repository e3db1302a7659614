"""Prepacked weights change the speed alone."""

import pytest
import torch
from torch import nn

from dope_bench.engine import linears, schedule
from tests.engine.tools import decode, engine_for, method_for, related_prompts
from tests.tiny import tiny_model

pytestmark = pytest.mark.skipif(not linears._is_usable(), reason="needs AVX-512 BF16 without AMX")
PLENTY = 2**30


def is_packed(layer):
    return "forward" in vars(layer)


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("rows", [1, 20, 300])
def test_a_packed_layer_gives_the_stock_result(bias, rows):
    torch.manual_seed(0)
    layer, x = nn.Linear(96, 50, bias).bfloat16(), torch.randn(1, rows, 96).bfloat16()
    with torch.inference_mode(), linears.prepacked(layer, PLENTY):
        assert is_packed(layer)
        got, strided = layer(x), layer(x.mT.contiguous().mT)
    assert not is_packed(layer)
    torch.testing.assert_close(got, layer(x))
    torch.testing.assert_close(strided, got)


def test_layers_that_are_not_plain_are_left_alone():
    class Adapted(nn.Linear):
        pass

    plain, hooked, wrapped = (nn.Linear(8, 8).bfloat16() for _ in range(3))
    hooked.register_forward_pre_hook(lambda *_: None)
    wrapped.forward = own = wrapped.forward
    others = [hooked, Adapted(8, 8).bfloat16(), nn.Linear(8, 8), nn.Linear(8, 8, device="meta").bfloat16()]
    others.append(nn.Linear(8, 8).bfloat16())
    del others[-1].weight
    with linears.prepacked(nn.Sequential(plain, wrapped, *others), PLENTY):
        assert is_packed(plain)
        assert wrapped.forward is own
        assert not any(map(is_packed, others))


def test_autocast_still_chooses_the_dtype():
    layer = nn.Linear(8, 8).bfloat16()
    with linears.prepacked(layer, PLENTY), torch.autocast("cpu", torch.float16):
        assert layer(torch.ones(2, 8).bfloat16()).dtype == torch.float16


def test_running_out_of_memory_while_packing_gives_every_copy_back(monkeypatch):
    model, pack = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 64)).bfloat16(), linears._packed

    def small_only(weight, bias):
        if len(weight) > 8:
            raise RuntimeError("DefaultCPUAllocator: can't allocate memory")
        return pack(weight, bias)

    monkeypatch.setattr(linears, "_packed", small_only)
    with linears.prepacked(model, PLENTY):
        assert not any(map(is_packed, model))


def packed_while_decoding(model):
    engine, seen = engine_for(model), set()
    model.lm_head.register_forward_hook(lambda layer, *_: seen.add(is_packed(layer)))
    return seen, torch.cat(decode(engine, method_for(model, 256), related_prompts(), [4] * 9)[1])


def test_the_engine_packs_only_with_memory_to_spare(monkeypatch):
    model = tiny_model("qwen2").bfloat16()
    roomy, logits = packed_while_decoding(model)
    assert roomy == {True}
    assert not any(map(is_packed, model.modules()))
    monkeypatch.setattr(schedule, "free_bytes", lambda _: 100_000)
    tight, wanted = packed_while_decoding(model)
    assert tight == {False}
    torch.testing.assert_close(logits, wanted, atol=0.1, rtol=0)


def test_weights_changed_between_jobs_are_seen():
    model = tiny_model().bfloat16()
    engine = engine_for(model)
    job = (engine, method_for(model, 256), related_prompts()[:1], [1])
    (before,) = decode(*job)[1]
    model.lm_head.weight.data.mul_(2)
    torch.testing.assert_close(decode(*job)[1][0], 2 * before)
