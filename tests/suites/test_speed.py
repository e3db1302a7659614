"""The rates and counts behind `--dry-run`."""

import re
from pathlib import Path

import pytest
import torch
from transformers import LlamaConfig

from benchmarks import gpu
from dope_bench.engine import cpu as widening
from dope_bench.engine.shape import Shape
from dope_bench.errors import DopeError
from dope_bench.suites.estimate import Estimate, Speed, counted, nominal
from tests.suites.support import plan_of
from tests.tiny import tiny_model


def test_the_rate_is_that_of_the_product_the_engine_would_use(monkeypatch):
    """torch's own is several times slower on such a CPU, and the estimate would be too."""
    product, used = widening.widened_linear, set()

    def watched(x, weight, bias):
        used.add(weight.dtype)
        return product(x, weight, bias)

    monkeypatch.setattr(widening, "suits", lambda _: True)
    monkeypatch.setattr(widening, "widened_linear", watched)
    Speed.measure(Shape.from_config(tiny_model().config, 2), torch.device("cpu"), torch.bfloat16)
    assert used == {torch.bfloat16}


def test_a_named_gpu_is_costed_from_its_published_rates(tmp_path, tiny_llama_dir, haystack, monkeypatch):
    monkeypatch.setattr(Speed, "measure", lambda *_: pytest.fail("this machine was measured"))
    text = f"tasks: [nih_original_1k]\nlimit: 2\nmethods: [rope]\nmetadata: {{haystack: '{haystack}'}}"
    text += "\ngen_kwargs: {max_gen_toks: 50}"
    plan = plan_of(tmp_path, text, model_args={"pretrained": tiny_llama_dir})
    slow, fast = Estimate(plan, "a100-80"), Estimate(plan, "H100")
    assert "an estimate" in fast.summary() and "published rates of one H100" in fast.summary()
    [a], [b] = slow.costs.values(), fast.costs.values()
    assert a.prefill / b.prefill == pytest.approx(67 / 19.5)  # The model is float32.
    # On a tiny model the host is nearly all of it: one chunk and 50 steps.
    assert b.host == pytest.approx(fast.speed.host(fast.shape, 50, 1), rel=0.01)
    assert b.host < fast.seconds < 1.1 * b.host
    with pytest.raises(DopeError, match="Did you mean 'h100'"):
        Estimate(plan, "h101")


@pytest.mark.parametrize("method", gpu.METHODS)
def test_the_estimate_for_an_h100_is_within_a_quarter_of_what_was_measured(method):
    page = (Path(__file__).parents[2] / "docs" / "performance.md").read_text()
    measured = re.search(rf"^\| `{method}` \| (\S+) \| (\S+) \| (\S+) \|", page, re.MULTILINE).groups()
    config = LlamaConfig(intermediate_size=14336, vocab_size=128256, num_key_value_heads=8)
    one, many = gpu.estimate(Shape.from_config(config, 2), 65536, 14000)
    assert [one.first, one.later * 1e3, many * 1e3] == pytest.approx(list(map(float, measured)), rel=0.25)


def test_a_packed_haystack_costs_one_prefill(tmp_path, tiny_llama_dir, haystack):
    text = f"tasks: [nih_packed_8k]\nlimit: 20\nmethods: [rope]\nmetadata: {{haystack: '{haystack}'}}"
    plan = plan_of(tmp_path, text, model_args={"pretrained": tiny_llama_dir})
    [batch] = plan.batches
    for prompts in (counted(plan.check_batch(batch), plan.tokens), nominal(batch, plan.tasks)):
        assert len(prompts) == 20
        assert sum(p.length - p.shared for p in prompts) == pytest.approx(2 * 8192, rel=0.15)
