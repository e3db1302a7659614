"""Methods that move far keys, and the table that any set of regions gives."""

import numpy as np
import pytest
import torch

from dope_bench.engine import attention as portable
from dope_bench.engine import cuda
from dope_bench.engine.encoding import AttentionSpec, HeadGroup
from dope_bench.engine.pool import SlotAllocator, SlotMapping, Table, ranges
from dope_bench.engine.requests import Branch, Span, pack
from dope_bench.errors import DopeError
from dope_bench.methods.base import Region
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings
from tests.engine.test_methods import T, check, loaded
from tests.engine.tools import HEADS, assert_decodes_like, engine_for, method_for, random_tokens
from tests.pinned.dense import Dense
from tests.tiny import tiny_model

FAR = ["self_extend", "jet_long", "rerope", "string", "lampe"]


@pytest.mark.parametrize(
    "arguments",
    [
        {"method": "self_extend", "window": 30, "group_size": 4},
        {"method": "jet_long", "window": 0, "group_size": 5},
        {"method": "rerope", "leak": 2.5},
        {"method": "rerope", "window": 1, "logit_scale": "logn"},
        {"method": "string", "shift": 40, "window": 7},
        {"method": "dope_gaussian", "base": "rerope", "leak": 4, "logit_scale": "logn"},
        {"method": "dope_nope", "base": "yarn", "logit_scale": "logn"},
        {"method": "dca", "logit_scale": "yarn"},
        {"method": "dope_gaussian", "base": "mrrope", "logit_scale": 1.3},
        {"method": "lampe", "window": 5, "tail": 60, "span": 90, "logit_scale": 1.143},
        {"method": "lampe", "window": 0, "tail": 0, "span": 30},
    ],
    ids=str,
)
def test_options(arguments):
    check(*loaded("gemma3"), **arguments)


@pytest.mark.parametrize("name", FAR)
def test_a_replys_own_keys_turn_far(name):
    model, engine = loaded("llama")
    arguments = {"method": "dope_gaussian", "base": name}
    dense, method = Dense(model, T, heads=HEADS, **arguments), method_for(model, T, **arguments)
    prompts = [random_tokens(1, 2), random_tokens(1, 40), random_tokens(2, 13)]
    assert_decodes_like(dense.logits, engine, method, prompts, [70, 45, 3])


@pytest.mark.parametrize(
    "arguments",
    [{"method": "self_extend", "window": 300, "group_size": 3}, {"method": "rerope", "window": 70}],
    ids=str,
)
def test_windows_in_long_spans_and_in_shared_prefixes(arguments):
    model, trunk = tiny_model(max_position_embeddings=400), random_tokens(0, 900)
    ends = [(900, 0), (800, 9), (800, 60), (500, 330), (803, 4), (450, 1)]
    prompts = [np.append(trunk[:cut], random_tokens(n + 1, own)) for n, (cut, own) in enumerate(ends)]
    dense, method = Dense(model, 1000, **arguments), method_for(model, 1000, **arguments)
    assert_decodes_like(dense.logits, engine_for(model, prefill_chunk=700), method, prompts, [3] * 6, 1e-3)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("self_extend", {"window": 1024, "group_size": 8}),
        ("jet_long", {"window": 512, "group_size": 3}),
        ("rerope", {"window": 2048, "leak": None}),
        ("string", {"shift": 8192, "window": 128}),
    ],
)
def test_defaults_at_three_times_an_8k_window(name, arguments):
    assert Method(name, 8192, 24576).arguments == arguments


@pytest.mark.parametrize(
    ("target", "given", "shift", "window"),
    [
        (32768, {}, 10922, 128),
        (1024, {}, 341, 21),
        (32768, {"shift": 800}, 800, 50),
        (32768, {"window": 0}, 10922, 0),
        (32768, {"shift": 43690, "window": 2048}, 43690, 2048),
    ],
)
def test_string_shifts_by_a_third_of_the_tested_length(target, given, shift, window):
    method = Method.base(Settings.parse({"method": "string", **given}), 131072, target)
    assert method.key() == f"rope Shifted(shift={shift}, window={window})"


@pytest.mark.parametrize("name", FAR)
def test_inside_the_window_a_method_acts_only_if_asked_or_meant_to(name):
    assert (Method(name, 64, 64).key() == "rope") == (name != "string")
    assert Method.base(Settings.parse({"method": name, "window": 4}), 64, 64).moves_keys


def test_a_self_extend_window_that_leaves_no_room():
    with pytest.raises(DopeError, match="smaller window, or group_size="):
        Method.base(Settings.parse({"method": "self_extend", "window": 32}), 64, 1)


def covered(entries, tokens, slots):
    """[tokens, slots]: the region in which each pair is read, plus one. No pair may be read twice."""
    table = np.zeros((tokens, slots), dtype=int)
    for query, low, high in entries:
        assert not table[query % tokens, low:high].any()
        table[query % tokens, low:high] = query // tokens + 1
    return table


@pytest.mark.parametrize("seed", range(20))
def test_reads_cover_each_pair_once_whatever_the_regions(seed, monkeypatch):
    for module, name in ((portable, "_NARROW"), (portable, "_FEW_QUERIES"), (cuda, "_FEWEST_KEYS")):
        monkeypatch.setattr(module, name, 6)
    monkeypatch.setattr(cuda, "_RECTANGLE", 8)
    random = np.random.default_rng(seed)
    block = int(random.choice([1, 1, 2, 7]))
    edges = [0, *sorted(random.choice(np.arange(1, 80 // block), 4, replace=False).tolist()), None]
    regions = [
        Region(start, stop, block=block, first_keys=int(random.integers(1, 50)) if start % 3 == 1 else None)
        for start, stop in zip(edges, edges[1:], strict=False)
        if start % 5 != 4
    ]

    def wanted(positions, keys):
        i, table = positions[:, None], np.zeros((len(positions), len(keys)), dtype=int)
        for number, region in enumerate(regions):
            distance = i // block - keys // block
            inside = (distance >= region.start) & (distance < (region.stop or 999)) & (keys <= i)
            table[inside & (keys < (region.first_keys or 999))] = number + 1
        return table

    trunk, filler, slots = (
        Branch(0, np.zeros(150), 0, None),
        Branch(0, np.zeros(0), 0, None),
        SlotAllocator(200),
    )
    others = [Branch(0, np.zeros(fork + 4), int(fork), trunk) for fork in random.integers(1, 120, 5)]
    for holes in ([(0, 200)], [(at, at + 1) for at in sorted(set(random.integers(0, 200, 3)))]):
        slots.allocate({filler: holes})  # What stays of it breaks the trunk into segments.
    slots.allocate({filler: holes} | {b: [(b.start, b.stop)] for b in (trunk, *others)})
    runs = [Span(trunk, int(random.integers(0, 100)), 150), *(Span(b, b.start, b.stop) for b in others)]
    [spans] = pack(runs, 999)
    positions = np.concatenate([np.arange(span.start, span.stop) for span in spans])
    expected, reads = np.zeros((len(positions), 200), dtype=int), SlotMapping(spans, positions, slots)
    for span in spans:
        start, stop, shift = slots.seen_by(span.branch).T
        keys, rows = ranges(start, stop - start), slice(span.first, span.last)
        assert sorted(keys) == list(range(span.stop))
        places = keys + shift.repeat(stop - start)
        expected[rows, places] = wanted(positions[rows], keys)
        assert (reads.slots[rows] == places[np.argsort(keys)][positions[rows]]).all()

    table = reads.table(regions)
    rectangles, rest = cuda._rectangles(table)
    large = [
        (query, keys.start, keys.stop) for own, keys in rectangles for query in range(own.start, own.stop)
    ]
    for entries in (
        table.entries,
        np.concatenate([piece for part in table.by_segment() for piece in portable.cut(part)]),
        [*large, *cuda._tiled(rest, 4, 200)[1]],
    ):
        assert (covered(entries, len(positions), 200) == expected).all()


@pytest.mark.parametrize("seed", range(6))
def test_a_bands_far_edge_is_read_backwards_and_gives_dense_attention(seed):
    random = np.random.default_rng(seed)
    window, past, count = map(int, (random.integers(400, 900), random.integers(0, 900), 1500))
    position = np.arange(past, past + count)
    low, high = Region(0, window).keys_of(position)
    spec = AttentionSpec(window, (), (0,), 2, 2, 8, None, torch.device("cpu"), torch.float32)
    draw = torch.Generator().manual_seed(seed)
    q, kv = torch.randn(2, 1, count, 2, 8, generator=draw), torch.randn(2, 2, past + count, 8, generator=draw)
    plan = portable.TorchAttention(Table.of([np.column_stack((position - past, low, high))], count), spec)
    assert any(call.causal and isinstance(call.slots, torch.Tensor) for call in plan._calls)

    keys = np.arange(past + count)
    hidden = torch.from_numpy((keys < low[:, None]) | (keys >= high[:, None]))
    weights = torch.einsum("gnrd,gmd->grnm", q[:, 0], kv[0]).masked_fill(hidden, -torch.inf).softmax(-1)
    wanted = torch.einsum("grnm,gmd->ngrd", weights, kv[1]).flatten(1, 2)
    torch.testing.assert_close(plan(HeadGroup((0, False), spec, q, kv)), wanted, atol=1e-4, rtol=0)
