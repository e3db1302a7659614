"""What plug-ins can express: groups of bands, subclasses of our methods, and a rewrite by region."""

import pytest
import torch

from dope_bench import DopeError
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings
from dope_bench.testing import check_method, dense_logits, tiny_llama
from tests.engine.tools import (
    HEADS,
    assert_decodes_like,
    engine_for,
    method_for,
    random_tokens,
    related_prompts,
)
from tests.pinned.dense import Dense

T = 144
DPE = """
import torch
from dope_bench import Region, SelfExtend, register_method

@register_method("dpe")
class Dpe(SelfExtend):
    groups: str = "4"

    def regions(self, train_length, target_length):
        w, g = self.window, torch.tensor([int(size) for size in self.groups.split("+")])
        far = Region(w, None, query=lambda i: i[:, None] // g + w - w // g, key=lambda j: j[:, None] // g)
        return [Region(0, w), far]
"""
MODEL = tiny_llama()


@pytest.fixture
def dpe(tmp_path):
    (tmp_path / "dpe.py").write_text(DPE)
    return {"plugin": tmp_path / "dpe.py", "method": "dpe", "window": 10}


def decodes_like(dense, **arguments):
    method = method_for(MODEL, T, **arguments)
    assert_decodes_like(dense.logits, engine_for(MODEL, prefill_chunk=37), method, related_prompts(), [4] * 9)


@pytest.mark.parametrize("groups, by_band", [("1+2+3+4+6+8+12+16", None), ("2+9", [2] * 4 + [9] * 4)])
def test_each_group_of_bands_stands_at_its_own_position_fastest_first(dpe, monkeypatch, groups, by_band):
    sizes = torch.tensor(by_band or list(map(int, groups.split("+"))))

    class ByHand(Dense):
        def placements(self, n, window):
            i = torch.arange(n)
            near, far = i[:, None] - i < 10, i[:, None] // sizes
            return [(i, i, near), (far + 10 - 10 // sizes, far, ~near)]

    def rotate(x, positions, theta, factor):
        z = torch.complex(*x.chunk(2, -1)) * torch.exp(1j * positions.view(len(x), -1) * theta.double())
        return torch.cat([z.real, z.imag], -1)

    monkeypatch.setattr("tests.pinned.dense.rotate", rotate)
    decodes_like(ByHand(MODEL, T), **dpe, groups=groups)


def test_more_groups_than_bands_are_refused_by_name(dpe):
    with pytest.raises(DopeError, match="method=dpe .* 9 groups, but a head has only 8 bands"):
        check_method(**dpe, groups="+".join("2" * 9))


@pytest.mark.parametrize(
    "parent", ["DualChunk", "SelfExtend", "JetLong", "ReRope", "Shifted", "Lampe", "Yarn"]
)
def test_a_subclass_of_a_built_in_keeps_its_new_field(tmp_path, parent):
    (tmp_path / "mine.py").write_text(f"""
from dataclasses import dataclass
from dope_bench import {parent}, register_method

@register_method("mine")
@dataclass(frozen=True)
class Mine({parent}):
    extra: int = 1
""")
    settings = Settings.parse({"plugin": tmp_path / "mine.py", "method": "mine", "extra": 7})
    for target in (T, 40)[: 1 if parent == "Yarn" else 2]:
        assert Method.base(settings, 48, target).resolved.extra == 7


@pytest.mark.parametrize("base", ["dca", "string"])
def test_a_rewrite_is_told_its_region_even_where_regions_place_keys_alike(tmp_path, base):
    (tmp_path / "mine.py").write_text("""
from dope_bench import Rewrite, register_method

@register_method("far_nope")
class FarNope(Rewrite):
    def __call__(self, raw, rotated, site):
        return raw if site.region else rotated
""")

    class ByHand(Dense):
        """A head is asked for its queries and then its keys, region after region."""

        calls = 0

        def denoise(self, raw, rotated, layer, head, side):
            region = self.calls // 2 % (3 if base == "dca" else 2)
            self.calls += 1
            return raw if region and (layer, head) in HEADS else rotated

    arguments = {"plugin": tmp_path / "mine.py", "method": "far_nope", "base": base}
    decodes_like(dense := ByHand(MODEL, T, base), **arguments)
    tokens = random_tokens(0, 120).tolist()
    own = dense_logits(MODEL, method_for(MODEL, T, **arguments), tokens)
    torch.testing.assert_close(own, dense.logits(tokens), atol=3e-4, rtol=0)
    assert (own - Dense(MODEL, T, base).logits(tokens)).abs().max() > 0.01
