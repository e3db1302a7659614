"""Rotation and the MLP's gate as one kernel each. Where that cannot run, the portable function does."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import silu

from dope_bench._engine.attention import encoding
from dope_bench._engine.attention.encoding import Encoded
from dope_bench._engine.attention.kernels import Check, sample_tensors
from dope_bench._engine.cuda import launch
from dope_bench._methods.api.base import Rope
from dope_bench._methods.rotation import Rotation

_GATE_BLOCK = 2048


def encode(q: Tensor, k: Tensor, v: Tensor, q_turn: Rotation, k_turn: Rotation, scale: Tensor) -> Encoded:
    """As `encoding.encode`."""
    sizes = q.shape[1] // k.shape[1], q.shape[2], q_turn.cos.shape[-1], q_turn.interleaved
    plain = launch.is_gpu(q.device) and all(x.dtype == v.dtype and x.stride(2) == 1 for x in (q, k, v))
    fused = plain and launch.passes(encode_check, q.device, q.dtype, *sizes)
    return (_encode if fused else encoding.encode)(q, k, v, q_turn, k_turn, scale)


def _encode(q: Tensor, k: Tensor, v: Tensor, q_turn: Rotation, k_turn: Rotation, scale: Tensor) -> Encoded:
    (tokens, groups, width), repeats = k.shape, q.shape[1] // k.shape[1]
    regions, copies = len(q_turn.cos), len(k_turn.cos)
    queries, kv = v.new_empty(groups, regions, tokens, repeats, width), v.new_empty(copies + 1, *k.shape)
    launch.run(
        "encode", (tokens, groups), q, k, v, q_turn.cos, q_turn.sin, k_turn.cos, k_turn.sin, scale,
        queries, kv, tokens, regions, copies, *q.stride()[:2], *k.stride()[:2], *v.stride()[:2],
        repeats, width, q_turn.cos.shape[-1], q_turn.interleaved,
        launch.power_of_2(repeats), launch.power_of_2(width), num_warps=1,
    )  # fmt: skip
    return queries, kv.transpose(1, 2)


def encode_check(
    device: torch.device, dtype: torch.dtype, repeats: int, width: int, turning: int, interleaved: bool
) -> Check:
    q, k, v = sample_tensors(device, dtype, (5, 2 * repeats, width), (5, 2, width), (5, 2, width))
    theta, positions, scale = sample_tensors(device, torch.float32, (turning // 2,), (3, 5), (5,))
    turns = [Rotation.at(Rope(theta, 0), 9 * own, interleaved) for own in (positions, positions[1:])]
    arguments = q, k, v, turns[0], turns[1], scale
    return Check("fused rotation", partial(_encode, *arguments), partial(encoding.encode, *arguments))


def gate(gates: Tensor, values: Tensor) -> Tensor:
    """silu(`gates`) × `values`. It may overwrite `gates`."""
    plain = gates.is_contiguous() and values.is_contiguous() and gates.dtype == values.dtype
    if launch.is_gpu(gates.device) and plain and launch.passes(gate_check, gates.device, gates.dtype):
        return _gate(gates, values)
    return silu(gates).mul_(values)


def _gate(gates: Tensor, values: Tensor) -> Tensor:
    launch.run("gate", (-(-gates.numel() // _GATE_BLOCK),), gates, values, gates.numel(), _GATE_BLOCK)
    return gates


def gate_check(device: torch.device, dtype: torch.dtype) -> Check:
    gates, values = sample_tensors(device, dtype, (3, 1008), (3, 1008))
    return Check("fused gate", lambda: [_gate(gates.clone(), values)], lambda: [silu(gates) * values])
