"""Weights are hashed once, and again only when they have changed."""

import pytest
import torch

from dope_bench.models import fingerprint
from dope_bench.models.fingerprint import model_fingerprint
from tests.tiny import tiny_model


@pytest.fixture
def reads(monkeypatch, tmp_path):
    """Each walk over the weights: one for the checksum, and another if they are hashed."""
    monkeypatch.setenv("DOPE_BENCH_CACHE", str(tmp_path))
    monkeypatch.setattr(fingerprint, "_known", {})
    walks, parts = [], fingerprint._parts
    monkeypatch.setattr(fingerprint, "_parts", lambda *given: walks.append(1) or parts(*given))
    return walks


def test_unchanged_weights_are_hashed_once(reads):
    assert model_fingerprint(tiny_model()) == model_fingerprint(tiny_model())
    assert len(reads) == 3


@pytest.mark.parametrize(
    "change",
    [
        lambda weight: weight[7, 3].nextafter_(torch.tensor(9.0)),
        lambda weight: weight[-1, -1].zero_(),
        lambda weight: weight.neg_(),
        lambda weight: weight[:2].copy_(weight[[1, 0]]),
        lambda weight: weight.copy_(weight.roll(2, 1)),
    ],
    ids=["one bit", "the last", "signs", "two rows", "columns"],
)
def test_a_write_that_torch_does_not_count_changes_the_fingerprint(reads, change):
    model = tiny_model()
    before = model_fingerprint(model)
    change(model.lm_head.weight.data)
    assert model_fingerprint(model) != before


def test_a_large_models_fingerprint_outlives_the_process(reads, monkeypatch, tmp_path):
    monkeypatch.setattr(fingerprint, "_STORED_FROM", 1)
    wanted = model_fingerprint(tiny_model())
    [stored] = (tmp_path / "fingerprints").iterdir()
    for content, walks in ((wanted, 1), ("damaged", 2)):
        stored.write_text(content)
        fingerprint._known.clear()
        reads.clear()
        assert model_fingerprint(tiny_model()) == wanted == stored.read_text() and len(reads) == walks
