"""What a job spares the stock model changes no number, and touches no other model."""

import os
import subprocess
import sys
from platform import libc_ver
from unittest.mock import Mock

import pytest
import torch
from transformers.models.gemma3.modeling_gemma3 import Gemma3RMSNorm
from transformers.models.llama import modeling_llama
from transformers.models.llama.modeling_llama import LlamaMLP, LlamaRMSNorm, apply_rotary_pos_emb

from dope_bench.engine import forward
from dope_bench.engine.requests import Generation
from tests.engine.tools import decode, engine_for, method_for, random_tokens, related_prompts
from tests.tiny import tiny_model


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_logits_are_the_same_without_the_shortcuts(monkeypatch, dtype):
    model = tiny_model().to(dtype)
    for module in model.modules():
        if isinstance(module, LlamaRMSNorm):
            module.weight.data.uniform_(0.5, 1.5)
    job = method_for(model, 256), related_prompts(), [3] * 9
    short = engine_for(model)
    monkeypatch.setattr(forward, "_left_unchanged", lambda _: 0)
    monkeypatch.setattr(forward, "_is_plain_norm", lambda _: False)
    monkeypatch.setattr(forward, "_is_plain_mlp", lambda _: False)
    whole, rotate, norm = engine_for(model), Mock(wraps=modeling_llama.rotate_half), Mock(wraps=torch.rsqrt)
    monkeypatch.setattr(modeling_llama, "rotate_half", rotate)
    monkeypatch.setattr(torch, "rsqrt", norm)
    got = decode(short, *job)[1]
    assert not rotate.called and not norm.called
    torch.testing.assert_close(got, decode(whole, *job)[1])
    assert rotate.called and norm.called


def test_another_model_of_the_family_still_rotates_during_a_job():
    model, other, seen = tiny_model(), tiny_model(), []
    ids = torch.from_numpy(random_tokens(0, 20)).long()[None]
    request = Generation(random_tokens(1, 9), 1, lambda _: False)
    engine_for(model).serve(method_for(model, 256), [request], lambda *_: seen.append(other(ids).logits))
    assert modeling_llama.apply_rotary_pos_emb is apply_rotary_pos_emb
    assert torch.equal(seen[0], other(ids).logits)


def test_a_rotation_that_does_anything_else_is_kept():
    def reordering(q, k, cos, sin):
        return apply_rotary_pos_emb(q.flip(-1), k.flip(-1), cos, sin)

    assert forward._left_unchanged(apply_rotary_pos_emb) == 2
    assert forward._left_unchanged(lambda x, cos, sin: x * cos.unsqueeze(1)) == 1
    assert forward._left_unchanged(reordering) == forward._left_unchanged(None) == 0


def test_a_norm_that_does_anything_else_is_kept():
    class Shifted(LlamaRMSNorm):
        def forward(self, x):
            return super().forward(x - x.mean(-1, keepdim=True))

    class EpsilonOutside(LlamaRMSNorm):
        def forward(self, x):
            return self.weight * x / (x.pow(2).mean(-1, keepdim=True).sqrt() + self.variance_epsilon)

    assert forward._is_plain_norm(LlamaRMSNorm(16))
    assert not any(forward._is_plain_norm(kind(16)) for kind in (Shifted, EpsilonOutside, Gemma3RMSNorm))


def test_an_mlp_that_does_anything_else_is_kept():
    class Clamped(LlamaMLP):
        def forward(self, x):
            return self.down_proj(self.act_fn(self.gate_proj(x).clamp(max=7)) * self.up_proj(x))

    class Swapped(LlamaMLP):
        def forward(self, x):
            return self.down_proj(self.act_fn(self.up_proj(x)) * self.gate_proj(x))

    config = tiny_model().config
    others = Clamped(config), Swapped(config), LlamaMLP(tiny_model(hidden_act="gelu").config)
    assert forward._is_plain_mlp(LlamaMLP(config)) and not any(map(forward._is_plain_mlp, others))


CHURN = """
import resource
from dope_bench.engine.cpu import retained

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(10):
        blocks = [bytearray(12 * 2**20) for _ in range(8)]
        del blocks
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with retained():
    inside = faults()
print(inside, faults())
"""


@pytest.mark.slow
@pytest.mark.skipif(libc_ver()[0] != "glibc", reason="tunes only glibc")
def test_freed_memory_is_used_again_during_a_job_and_handed_back_after_it():
    plain = {n: value for n, value in os.environ.items() if not n.startswith(("MALLOC_", "GLIBC_", "LD_PRE"))}
    output = subprocess.check_output([sys.executable, "-c", CHURN], env=plain, text=True)
    inside, after = map(int, output.split())
    assert 3 * inside < after
