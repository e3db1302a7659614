"""Head choice against a plain computation from stored activations, and the spectra cache."""

import errno
import itertools
import logging
import math
from concurrent.futures import ThreadPoolExecutor
from time import sleep

import numpy as np
import pytest
import torch

from dope_bench.errors import DopeError
from dope_bench.methods.settings import CRITERIA
from dope_bench.models import calibration
from dope_bench.prompts.calibration import calibration_tokens
from tests.dense import Dense
from tests.harness.tools import tiny_lm

T = 150
SHORT = {"max_position_embeddings": 50}


def plain_score(samples, criterion, head, entropy, spectrum):
    stage, _, side = criterion.rpartition("_")
    gram = 0
    for activations, name in itertools.product(samples, ["query", "key"] if side == "both" else [side]):
        x = activations[stage, name, *head].numpy()
        if spectrum == "uncomp":
            x = x - x.mean(0)
            x = x / np.linalg.norm(x, axis=1, keepdims=True)
        gram = gram + x.T @ x / len(samples)
    if entropy == "bands":
        half = len(gram) // 2
        blocks = [np.linalg.svd(gram[f::half, f::half], compute_uv=False) for f in range(half)]
        return np.mean([-sum(p * math.log(p) for p in block / block.sum()) for block in blocks])
    values = np.linalg.svd(gram, compute_uv=False)[
        : entropy if spectrum == "top" and entropy != "full" else None
    ]
    shares = values / values.sum()
    if entropy == "full" or spectrum in ("uncomp", "top"):
        return -sum(p * math.log(p) for p in shares[: None if entropy == "full" else entropy])
    return sum(v * math.log(v) for v in (shares if spectrum == "normalized" else values)[:entropy]) / entropy


@pytest.mark.parametrize(
    ("family", "base", "spectrum"),
    [
        ("llama", "dynamic_ntk", "raw"),
        ("qwen3", "yarn", "normalized"),
        ("qwen2", "dca", "uncomp"),
        ("gemma3", "pi", "top"),
    ],
)
def test_chosen_heads_match_stored_activations(own_cache, family, base, spectrum):
    common = {"base": base, "spectrum": spectrum, "target_length": T, "calibration": own_cache}
    common["calibration_samples"] = 2
    lm = tiny_lm(family, SHORT, prefill_chunk=64, entropy=4, **common)
    samples = []
    for tokens in calibration_tokens(own_cache, lm.tokenizer, T, 2):
        dense = Dense(lm.model, T, base)
        dense.logits(tokens)
        samples.append(dense.activations)
    heads = list(itertools.product(range(lm.config.num_hidden_layers), range(4)))
    for criterion, entropy in itertools.product(CRITERIA, [1 + (spectrum == "top"), 4, 16, "full", "bands"]):
        wanted = {head: plain_score(samples, criterion, head, entropy, spectrum) for head in heads}
        lm.configure(criterion=criterion, entropy=entropy, **common)
        got = lm.resolver.scores(lm.settings, lm.target(None)).flatten().tolist()
        assert got == pytest.approx(list(wanted.values()), rel=1e-4)
        for order, sign in (("asc", 1), ("desc", -1)) if entropy in (1, 2, "full") else ():
            lm.configure(criterion=criterion, entropy=entropy, order=order, **common)
            assert list(lm.resolve().heads) == sorted(heads, key=lambda h: (sign * wanted[h], h))[:5]


def test_bands_pair_the_coordinates_that_turn_together(own_cache):
    """Then rotating them changes no band's trace, in a family that interleaves them and rotates only some."""
    lm = tiny_lm("glm4", SHORT, target_length=T, calibration=own_cache)
    spectra = lm.resolver.spectra(lm.settings, lm.target(None), bands=True)
    before, after = (spectra[f"{stage}_key"].unflatten(-1, (-1, 2)) for stage in ("pre_ntk", "post_ntk"))
    torch.testing.assert_close(before.sum(-1), after.sum(-1), rtol=1e-4, atol=0)
    assert not torch.allclose(before, after, rtol=1e-2)


def passes(lm):
    count = []
    lm.model.model.embed_tokens.register_forward_hook(lambda *_: count.append(1))
    return count


def test_one_pass_serves_every_criterion_and_later_runs(own_cache):
    common = {"target_length": T, "calibration": own_cache}
    lm = tiny_lm(config=SHORT, **common)
    count = passes(lm)
    for criterion, entropy in itertools.product(CRITERIA, ["bands", "full"]):
        lm.configure(method="dope_parts", criterion=criterion, entropy=entropy, **common)
        lm.resolve()
    assert len(count) == 1

    def passes_with(config=SHORT, **changes):
        other = tiny_lm(config=config, **common | changes)
        count = passes(other)
        other.resolve()
        return len(count)

    assert passes_with() == passes_with(entropy="bands") == 0
    assert (
        passes_with(base="pi") == passes_with(calibration_length=99) == passes_with(SHORT | {"seed": 1}) == 1
    )


def test_named_and_random_heads_skip_calibration():
    lm = tiny_lm(heads="L1H3+l0h2", target_length=T)
    count = passes(lm)
    assert lm.resolve().heads == ((1, 3), (0, 2))
    drawn = []
    for seed in (1, 1, 2):
        lm.configure(order="random", noise_seed=seed, target_length=T)
        drawn.append(lm.resolve().heads)
    assert drawn[0] == drawn[1] != drawn[2]
    assert len(set(drawn[0])) == 5
    assert not count


def test_a_quantile_is_a_share_of_all_heads_rounded_up():
    lm = tiny_lm()
    for quantile, count in [(0.01, 1), (0.25, 2), (0.3, 3), (1, 8)]:
        lm.configure(quantile=quantile, order="random", target_length=T)
        assert len(lm.resolve().heads) == count


def test_non_finite_spectra_stop_the_run_and_are_not_cached(own_cache, tmp_path):
    lm = tiny_lm(target_length=T, calibration=own_cache)
    lm.model.model.layers[1].self_attn.q_proj.weight.data[0, 0] = torch.inf
    with pytest.raises(DopeError, match="non-finite.*layer 1"):
        lm.resolve()
    assert not list(tmp_path.rglob("*.safetensors"))


class Computer:
    def __init__(self, seconds=0.0):
        self.calls, self.seconds = 0, seconds

    def __call__(self):
        self.calls += 1
        sleep(self.seconds)
        return {name: torch.full((2, 4, 16), 1.5 + n, dtype=torch.float64) for n, name in enumerate(CRITERIA)}


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:-1] + b"\x01", lambda b: b[::-1]]
)
def test_a_damaged_entry_is_computed_again(own_cache, tmp_path, damage, caplog):
    compute = Computer()
    wanted = calibration.cached_spectra("key", compute)
    (path,) = tmp_path.rglob("*.safetensors")
    path.write_bytes(damage(path.read_bytes()))
    with caplog.at_level(logging.WARNING):
        for _ in range(2):
            torch.testing.assert_close(calibration.cached_spectra("key", compute), wanted)
    assert compute.calls == 2
    assert "damaged" in caplog.text


def test_two_at_once_compute_once(own_cache):
    """Each holds its own lock object, so they exclude each other through the file, as processes do."""
    compute = Computer(0.2)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: calibration.cached_spectra("key", compute), range(2))
    torch.testing.assert_close(first, second)
    assert compute.calls == 1


def test_a_full_disk_loses_only_the_cache_entry(own_cache, tmp_path, monkeypatch, caplog):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with caplog.at_level(logging.WARNING):
        assert set(calibration.cached_spectra("key", Computer())) == set(CRITERIA)
    assert "No space left" in caplog.text
    assert not list(tmp_path.rglob("*.safetensors*"))


def test_a_cache_folder_that_cannot_be_made_stops_no_run(own_cache, monkeypatch, caplog):
    monkeypatch.setenv("DOPE_BENCH_CACHE", own_cache)  # a file
    assert set(calibration.cached_spectra("key", Computer())) == set(CRITERIA)
    assert "DOPE_BENCH_CACHE" in caplog.text and "damaged" not in caplog.text


def test_an_interrupted_write_leaves_no_entry(own_cache, monkeypatch):
    def killed(_):
        raise KeyboardInterrupt

    compute = Computer()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("os.fsync", killed)
        calibration.cached_spectra("key", compute)
    calibration.cached_spectra("key", compute)
    assert compute.calls == 2
