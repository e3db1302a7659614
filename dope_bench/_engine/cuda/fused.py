"""Rotation, the RMS norm and the MLP's gate as one kernel each, or else in the portable way."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import silu

from dope_bench._engine.attention import encoding
from dope_bench._engine.attention.encoding import Target
from dope_bench._engine.attention.kernels import Check, sample_tensors
from dope_bench._engine.cuda import launch
from dope_bench._methods.api.base import Rope
from dope_bench._methods.rotation import Rotation

_GATE_BLOCK = 2048


def encode(
    q: Tensor, k: Tensor, v: Tensor, q_turn: Rotation, k_turn: Rotation, scale: Tensor, target: Target
) -> Tensor:
    """As `encoding.encode`."""
    sizes = q.shape[1] // k.shape[1], q.shape[2], q_turn.cos.shape[-1], q_turn.interleaved
    plain = launch.is_gpu(q.device) and all(x.dtype == v.dtype and x.stride(2) == 1 for x in (q, k, v))
    fused = plain and launch.passes(encode_check, q.device, q.dtype, *sizes)
    return (_encode if fused else encoding.encode)(q, k, v, q_turn, k_turn, scale, target)


def _encode(
    q: Tensor, k: Tensor, v: Tensor, q_turn: Rotation, k_turn: Rotation, scale: Tensor, target: Target
) -> Tensor:
    (tokens, groups, width), repeats, regions = k.shape, q.shape[1] // k.shape[1], len(q_turn.cos)
    queries = v.new_empty(groups, regions, tokens, repeats, width)
    tables = [table.contiguous() for turn in (q_turn, k_turn) for table in (turn.cos, turn.sin)]
    launch.run(
        "encode", (tokens, groups), q, k, v, *tables, scale,
        queries, *target, tokens, regions, len(k_turn.cos),
        *q.stride()[:2], *k.stride()[:2], *v.stride()[:2], *target[0].stride()[:3],
        repeats, width, q_turn.cos.shape[-1], q_turn.interleaved,
        launch.power_of_2(repeats), launch.power_of_2(width), num_warps=1,
    )  # fmt: skip
    return queries


def encode_check(
    device: torch.device, dtype: torch.dtype, repeats: int, width: int, turning: int, interleaved: bool
) -> Check:
    q, k, v = sample_tensors(device, dtype, (5, 2 * repeats, width), (5, 2, width), (5, 2, width))
    theta, positions, scale = sample_tensors(device, torch.float32, (turning // 2,), (3, 5), (5,))
    q_turn, k_turn = (Rotation.at(Rope(theta, 0), 9 * own, interleaved) for own in (positions, positions[1:]))

    def results(function: encoding.Encode) -> list[Tensor]:
        pool, slots = encoding.apart((0, False), None, 3, v)
        return [function(q, k, v, q_turn, k_turn, scale, (pool, slots.flip(0))), pool]

    return Check("fused rotation", partial(results, _encode), partial(results, encoding.encode))


def norm(x: Tensor, weight: Tensor, epsilon: float) -> Tensor:
    if (
        launch.is_gpu(x.device)
        and x.is_contiguous()
        and launch.passes(norm_check, x.device, x.dtype, len(weight))
    ):
        return _norm(x, weight, epsilon)
    return weight * torch.rms_norm(x, weight.shape, None, epsilon)


def _norm(x: Tensor, weight: Tensor, epsilon: float) -> Tensor:
    out, columns = torch.empty_like(x), launch.power_of_2(width := len(weight))
    warps = min(max(columns // 512, 1), 16)
    launch.run("norm", (x.numel() // width,), x, weight, out, epsilon, width, columns, num_warps=warps)
    return out


def norm_check(device: torch.device, dtype: torch.dtype, width: int) -> Check:
    x, weight = sample_tensors(device, dtype, (3, width), (width,))
    return Check(
        "fused norm",
        lambda: [_norm(x, weight, 1.0)],
        lambda: [weight * torch.rms_norm(x, [width], None, 1.0)],
    )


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
