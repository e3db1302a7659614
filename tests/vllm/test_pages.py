"""Attention on a paged cache, with pages dealt at random, against the dense reference. It needs no vLLM."""

import json
import shlex
from copy import deepcopy

import numpy as np
import pytest
import torch

from dope_bench import cli
from dope_bench.cli.export import how_to_export
from dope_bench.engine import cuda
from dope_bench.engine.architecture import describe
from dope_bench.engine.device import passes
from dope_bench.engine.encoding import Encoding
from dope_bench.engine.patch import attending, patched
from dope_bench.methods.base import Region
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings
from dope_bench.models import exported
from dope_bench.vllm.pages import PagedStep, vectors
from tests.pinned.dense import Dense
from tests.tiny import tiny_model

L, T, PAGE, PAGES = 32, 96, 4, 60
HEADS = ((0, 1), (1, 0), (1, 2), (1, 3))
PASSES = [(40, 5), (1, 38), (45, 1), (1, 3), (1, 1)]
"""How many tokens each of two requests adds."""


@torch.no_grad()
def assert_dense(family, arguments, ranks=1, passes=PASSES, device="cpu"):
    model, settings = tiny_model(family, max_position_embeddings=L), Settings.parse(arguments)
    method = Method.base(settings, L, T)
    method = method.denoising(settings, HEADS) if settings.is_dope else method
    dense, random = Dense(model, T, heads=HEADS, **arguments), np.random.default_rng(0)
    texts = random.integers(3, 500, (2, T))
    wanted = [dense.logits(text) for text in texts]
    architecture = describe(model.to(device))
    setattr(config := deepcopy(model.config), exported.TRAITS, exported.traits(model, architecture, T, T))
    parts = [exported.architecture_of(config, rank, ranks) for rank in range(ranks)]
    shards = [Encoding(part, method, T, cuda.encode) for part in parts]
    # One request has its pages in falling order, and the other in none. What no one wrote is NaN.
    pages = torch.tensor([range(24, 0, -1), (25 + random.permutation(24)).tolist(), [0] * 24], device=device)
    caches = {
        (shard, n): torch.full((PAGES, PAGE, vectors(shard, n), 16), torch.nan, device=device).transpose(1, 2)
        for shard in shards
        for n in range(len(architecture.layers))
    }
    done = np.zeros(2, int)
    for counts in passes:
        rows = [(r, at) for r, count in enumerate(counts) for at in range(done[r], done[r] + count)]
        done += counts
        slots = torch.tensor([pages[r, at // PAGE] * PAGE + at % PAGE for r, at in rows] + [-1] * 2)
        # As for a CUDA graph, with an empty request and two idle rows.
        batch = torch.tensor([0, counts[0], len(rows), len(rows)]), torch.tensor([*done, 0])
        step = PagedStep(*batch, pages, slots.to(device))

        def attention(layer, q, k, v, options, step=step):
            outputs = []
            for rank, shard in enumerate(shards):
                own = [
                    x.repeat_interleave(max(ranks // x.shape[1], 1), 1).chunk(ranks, 1)[rank]
                    for x in (q, k, v)
                ]
                outputs.append(
                    step.attend(shard, layer, *own, caches[shard, layer], torch.zeros_like(own[0]))
                )
            return torch.cat(outputs, 1)

        ids = torch.tensor([[texts[row] for row in rows] + [0, 0]], device=device)
        with patched(model, architecture.rotary), attending(attention):
            found = model(ids, use_cache=False).logits[0, :-2].cpu()
        torch.testing.assert_close(found, torch.stack([wanted[r][at] for r, at in rows]), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("family", "arguments", "ranks"),
    [
        ("llama", {"method": "dca"}, 1),
        ("llama", {"method": "dope_parts", "base": "string"}, 2),
        ("llama", {"method": "dope_gaussian", "base": "self_extend"}, 4),  # More ranks than key heads.
        ("gemma3", {"method": "dope_gaussian", "base": "rerope"}, 2),
    ],
)
def test_scattered_pages_give_the_dense_result(family, arguments, ranks):
    assert_dense(family, arguments, ranks)


@pytest.mark.parametrize(
    "device", [pytest.param("cpu", marks=pytest.mark.slow), pytest.param("cuda", marks=pytest.mark.gpu)]
)
def test_the_triton_kernels_read_pages(device, monkeypatch, caplog):
    """On a CPU, in Triton's interpreter."""
    pytest.importorskip("triton")
    if device == "cpu" and torch.cuda.is_available():
        pytest.skip("Triton's interpreter is off where there is a GPU")
    stand_ins = {"is_gpu": bool, "processors": lambda _: 8, "shared_bytes": lambda _: 2**16}
    for name, value in stand_ins.items() if device == "cpu" else ():
        monkeypatch.setattr(cuda, name, value)
    launched, run = set(), cuda.run
    monkeypatch.setattr(cuda, "run", lambda name, *a, **k: launched.add(name) or run(name, *a, **k))
    try:
        assert_dense("llama", {"method": "dope_nope", "base": "self_extend"}, 1, [(24, 2), (1, 1)], device)
    finally:
        passes.cache_clear()
    assert launched == {"encode", "attend", "merge"} and "Not using" not in caplog.text


def test_pages_in_falling_order_are_read_as_one_run():
    """As vLLM hands them out again. Only the pages at the ends of a region stand alone."""
    step = PagedStep(*map(torch.tensor, ([0, 1], [398], [range(100, 0, -1)], [5])))
    [segments] = step._segments((Region(0, 150), Region(150, None)), PAGE)
    assert len(segments) == 5 and (segments[:, 1] - segments[:, 0]).sum() == 400


@pytest.mark.parametrize(("method", "with_code"), [("yarn", False), ("dca", True)])
def test_the_printed_commands_export_what_they_serve(
    method, with_code, tiny_llama_dir, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    text = how_to_export({"pretrained": str(tiny_llama_dir)}, {"method": method, "target_length": "1k"})
    export, serve = map(shlex.split, text.splitlines()[1:])
    assert cli.main(export[1:]) == 0 and serve[:2] == ["vllm", "serve"]
    saved = json.loads((tmp_path / serve[2] / "config.json").read_text())
    assert saved["dope_bench_export"]["method"] == method and ("dope_bench_traits" in saved) == with_code


def test_a_request_reads_the_pages_that_a_later_one_fills_in_the_same_pass():
    """As after a hit in the prefix cache. The later one is scattered, and so attends apart."""
    encoding = Encoding(describe(tiny_model()), Method.pretrained(T), T, cuda.encode)
    draw, pages = torch.Generator().manual_seed(0), torch.arange(1, 19, 2).repeat(2, 1)
    q, k, v = (torch.randn(36, heads, 16, generator=draw) for heads in (4, 2, 2))
    pages[0, 8], rows = 30, [32, *range(36)]
    slots = [pages[min(n, 1), at // PAGE] * PAGE + at % PAGE for n, at in enumerate(rows)]
    step = PagedStep(torch.tensor([0, 1, 37]), torch.tensor([33, 36]), pages, torch.tensor(slots))
    cache = torch.full((PAGES, PAGE, vectors(encoding, 0), 16), torch.nan).transpose(1, 2)
    output = step.attend(encoding, 0, q[rows], k[rows], v[rows], cache, torch.zeros(37, 4, 16))
    torch.testing.assert_close(output[0], output[1 + 32])
