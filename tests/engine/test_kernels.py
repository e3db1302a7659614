"""Each attention kernel against one dense softmax."""

import logging
import math

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from dope_bench.engine import attention as kernels
from dope_bench.engine import cpu
from dope_bench.engine.device import passes, sample_tensors
from dope_bench.engine.verify import kernel_checks
from tests.engine.tf32 import emulated_tf32

CPU = torch.device("cpu")
needs_onednn = pytest.mark.skipif(not cpu.has_bfloat16(), reason="needs AVX-512 BF16")


def softmax_attention(q, k, v, causal=False, bias=None):
    logits = q.double() @ k.double().mT + (0 if bias is None else bias)
    if causal:
        n, m = logits.shape[-2:]
        logits.masked_fill_(torch.ones(n, m, dtype=torch.bool, device=q.device).triu(m - n + 1), -math.inf)
    return (logits.softmax(-1) @ v.double()).float(), logits.logsumexp(-1).float()


def problem(n, m, masked, dtype=torch.float32, device=CPU):
    torch.manual_seed(n + m)
    q, k, v = (torch.randn(2, 3, size, 16).to(device, dtype) for size in (n, m, m))
    visible = torch.arange(m) >= torch.tensor([[0], [m - 2]])
    bias = kernels.as_bias(visible[:, None, None], dtype).to(device) if masked else None
    return q / 2, k, v, n == m and not masked, bias


def assert_close(got, wanted, tolerance):
    for a, b in zip(got, wanted, strict=True):
        torch.testing.assert_close(a.float(), b, atol=tolerance, rtol=0)


SIZES = [(1, 1, False), (5, 1300, False), (1100, 1100, False), (3, 1300, True)]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("kernel", [kernels.blockwise, kernels.cpu_flash])
def test_cpu_kernels(kernel, size):
    assert_close(kernel(*problem(*size)), softmax_attention(*problem(*size)), 1e-5)


@pytest.mark.gpu
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_cuda_kernels(dtype, size):
    arguments = problem(*size, dtype, torch.device("cuda"))
    kernel = kernels.choose_kernel(arguments[0].device, dtype, 16, size[2], None)
    assert kernel in (kernels.cuda_flash, kernels.cuda_efficient)
    assert_close(kernel(*arguments), softmax_attention(*arguments), 0.03)


@pytest.mark.parametrize(
    ("kernel", "masked"),
    [(kernels.cuda_flash, False), (kernels.cuda_efficient, False), (kernels.cuda_efficient, True)],
)
def test_cuda_calls_fit_torchs_signatures_and_shapes(kernel, masked):
    with FakeTensorMode():
        q, k = (torch.empty(2, 3, n, 64, dtype=torch.bfloat16, device="cuda") for n in (37, 50))
        bias = torch.empty(2, 1, 1, 50, dtype=torch.bfloat16, device="cuda") if masked else None
        out, lse = kernel(q, k, k, False, bias)
    assert (out.shape, out.device.type) == (q.shape, "cuda")
    assert (lse.shape, lse.dtype) == ((2, 3, 37), torch.float32)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("biased", [False, True])
def test_the_cpu_uses_its_fused_kernel(dtype, biased):
    assert kernels.choose_kernel(CPU, dtype, 64, biased, None) is kernels.cpu_flash


def wrong_base(*arguments):
    out, lse = kernels.cpu_flash(*arguments)
    return out, lse / math.log(2)


def missing(*arguments):
    raise RuntimeError("no kernel image")


@pytest.mark.parametrize("kernel", [wrong_base, missing])
def test_a_fused_kernel_that_fails_its_check_is_replaced(kernel, monkeypatch, caplog):
    monkeypatch.setattr(kernels, "fused_kernels", lambda *_: [kernel])
    with caplog.at_level(logging.WARNING):
        assert (
            kernels.choose_kernel.__wrapped__(CPU, torch.float32, 16, False, None).func is kernels.blockwise
        )
    assert kernel.__name__ in caplog.text


def misscaled(q, *arguments):
    return kernels.cpu_flash(q * 1.01, *arguments)


@pytest.mark.parametrize("width", [64, 128, 256])
@pytest.mark.parametrize("biased", [False, True])
def test_the_check_tells_the_rounding_of_tf32_from_a_wrong_kernel(width, biased, monkeypatch):
    monkeypatch.setattr(kernels, "fused_kernels", lambda *_: [wrong_base, misscaled, kernels.cpu_flash])
    monkeypatch.setattr(kernels, "passes", passes.__wrapped__)
    with emulated_tf32():
        assert kernels.choose_kernel.__wrapped__(CPU, torch.float32, width, biased, None) is kernels.cpu_flash


def test_merging_segments_is_one_softmax():
    q, k, v, *_ = problem(7, 90, False)
    segments = zip(k.tensor_split([1, 60], 2), v.tensor_split([1, 60], 2), strict=True)
    total, *others = (kernels.cpu_flash(q, *segment, False, None) for segment in segments)
    for part in others:
        kernels.merge_into(total, part)
    assert_close(total, softmax_attention(q, k, v), 1e-5)


@needs_onednn
@pytest.mark.parametrize(
    ("n", "m", "causal"),
    [(300, 300, True), (257, 2400, True), (40, 4200, False), (600, 2700, True), (520, 2688, False)],
)
@pytest.mark.parametrize("offset", [0, 30])
def test_onednn_is_as_exact_as_the_fused_kernel(n, m, causal, offset):
    """With `offset`, every logit is near 900, where bfloat16 has steps of 4."""
    torch.manual_seed(0)
    q, k, v = torch.randn(2, n, 3, 64) / 2, torch.randn(2, m, 64), torch.randn(2, m, 64)
    q[..., 0], k[..., 0] = offset, offset
    q, k, v = q.bfloat16(), k.bfloat16(), v.bfloat16()
    out, lse = cpu.attend(q, k, v, causal)
    wanted = softmax_attention(q.transpose(1, 2), k[:, None], v[:, None], causal)
    assert_close((out.transpose(1, 2), lse.transpose(1, 2)), wanted, 0.03)


@needs_onednn
@pytest.mark.parametrize(("repeats", "width"), [(1, 64), (7, 128)])
def test_onednn_in_many_tiles_and_with_a_huge_logit_in_the_future(monkeypatch, repeats, width):
    """The last key would swamp every query but the last, which alone may see it."""
    monkeypatch.setattr(cpu, "_PAIRS_PER_THREAD", 1)
    shapes = (2, 530, repeats, width), (2, 900, width), (2, 900, width)
    q, k, v = sample_tensors(CPU, torch.bfloat16, *shapes)
    q[..., 0], k[..., 0] = 10, 0
    q[:, -1, :, 0], k[:, -1, 0] = 0, 30
    out, lse = cpu.attend(q, k, v, True)
    wanted = softmax_attention(q.transpose(1, 2), k[:, None], v[:, None], True)
    assert_close((out.transpose(1, 2), lse.transpose(1, 2)), wanted, 0.03)


@needs_onednn
@pytest.mark.parametrize("amx", [False, True])
def test_onednn_passes_its_own_check_and_gives_way_to_amx(monkeypatch, amx):
    monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", lambda: amx)
    monkeypatch.setattr(cpu, "gains_from_attention", cpu.gains_from_attention.__wrapped__)
    failures = {check.name: check.failure() for check in kernel_checks(CPU, torch.bfloat16)}
    assert ("oneDNN attention" in failures) != amx and not any(failures.values())


@needs_onednn
def test_onednn_declines_logits_outside_its_range():
    q, k, v = sample_tensors(CPU, torch.bfloat16, (1, 40, 3, 64), (1, 999, 64), (1, 999, 64))
    k[0, 5] = 10 * q[0, 0, 0]
    assert cpu.attend(q, k, v, False) is None
