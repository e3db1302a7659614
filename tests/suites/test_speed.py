"""The counts and rates behind `--dry-run`, and the time left."""

import logging
import re
from pathlib import Path

import pytest
import torch
from transformers import LlamaConfig

from dope_bench.engine.shape import Shape
from dope_bench.errors import DopeError
from dope_bench.suites.estimate import Estimate, Prompt, Speed, counted, nominal
from dope_bench.suites.session import Progress
from tests.suites.support import suite_of


@pytest.fixture
def small(tmp_path, tiny_llama_dir, haystack):
    def suite(tasks, limit):
        text = f"tasks: {tasks}\nlimit: {limit}\nmethods: [rope]\nmetadata: {{haystack: '{haystack}'}}"
        return suite_of(tmp_path, text, model_args={"pretrained": tiny_llama_dir})

    return suite


def test_a_named_gpu_is_costed_from_its_published_rates(small, monkeypatch):
    monkeypatch.setattr(Speed, "measured", lambda *_: pytest.fail("this machine was measured"))
    suite = small("[nih_original_1k]", 2)
    slow, fast = Estimate(suite, "a100-80"), Estimate(suite, "H100")
    assert fast.seconds < slow.seconds and "one H100" in fast.summary()
    assert fast.speed.matmul / slow.speed.matmul == pytest.approx(67 / 19.5)  # The model is float32.
    with pytest.raises(DopeError, match="Did you mean 'h100'"):
        Estimate(suite, "h101")


@pytest.mark.parametrize(
    "method", ("dynamic_ntk", "dope_all", "dope_parts", "dope_gaussian", "dca", "self_extend")
)
def test_the_estimate_for_an_h100_is_within_a_quarter_of_what_was_measured(method):
    """Llama-3-8B: the prefill of 64k tokens, a token after it, and a step of 100 replies on one prefix."""
    page = (Path(__file__).parents[2] / "docs" / "performance.md").read_text()
    measured = re.search(rf"^\| `{method}` \| (\S+) \| (\S+) \| (\S+) \|", page, re.MULTILINE).groups()
    shape = Shape.from_config(
        LlamaConfig(intermediate_size=14336, vocab_size=128256, num_key_value_heads=8), 2
    )
    speed = Speed.published("h100", torch.bfloat16)
    one = speed.decode(shape, [Prompt(65536, 0, 1)], 1)
    many = speed.decode(shape, [Prompt(14100, 14000, 1)] * 100, 100)
    estimated = [speed.prefill(shape, 0, 65536), one * 1e3, many * 1e3]
    assert estimated == pytest.approx(list(map(float, measured)), rel=0.25)


@pytest.mark.parametrize(
    ("tasks", "limit"),
    [("[nih_original_4k, nih_noisy_4k]", 10), ("[micl_synth_8k]", 8), ("[nih_packed_8k]", 20)],
)
def test_nominal_counts_come_close_to_real_ones(small, tasks, limit):
    [batch] = (suite := small(tasks, limit)).batches
    real, guessed = (
        (len(prompts), sum(p.length for p in prompts), sum(p.length - p.shared for p in prompts))
        for prompts in (counted(suite, batch), nominal(suite, batch))
    )
    assert guessed == pytest.approx(real, rel=0.15)
    assert "packed" not in tasks or real[2] == pytest.approx(2 * 8192, rel=0.15)


def test_a_log_gets_the_time_left_which_cached_and_reused_work_do_not_flatter(monkeypatch, caplog):
    """Of four steps of 400 s each, the first is cached, and the second is spared nine tenths."""
    clock = [0.0]
    monkeypatch.setattr("tqdm.std.time", lambda: clock[0])
    progress = Progress(4000, bar=False)
    with caplog.at_level(logging.INFO, "dope_bench.suites.session"):
        monkeypatch.setattr(logging.getLogger("dope_bench"), "propagate", True)
        with progress.step("first", 50, 1000):
            pass
        with progress.step("second", 50, 1000):
            progress.spare(0.9)
            for _ in range(2):
                clock[0] += 20
                progress.advance(25)
        progress.bar.close()
    [line] = set(caplog.messages)
    assert line.endswith(("13:20 left: second", "13:19 left: second"))
