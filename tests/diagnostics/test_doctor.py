"""`dope-bench doctor` passes on a sound machine, and fails where a kernel or a CUDA graph is wrong."""

from contextlib import nullcontext
from pathlib import Path

import pytest

from dope_bench.cli import main
from dope_bench.diagnostics import doctor
from dope_bench.engine import attention, graphs
from tests.engine.test_gpu import interpreted  # noqa: F401
from tests.engine.tf32 import emulated_tf32


@pytest.fixture
def one_method(monkeypatch):
    monkeypatch.setattr(doctor, "CASES", [{"method": "self_extend"}])
    attention.choose_kernel.cache_clear()
    yield
    attention.choose_kernel.cache_clear()


def examine(capsys, dtype="float32", device="cpu"):
    return main(["doctor", "--device", device, "--dtype", dtype]), capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "float16"])
def test_every_method_passes(dtype, device, capsys):
    with emulated_tf32() if (dtype, device) == ("float32", "cpu") else nullcontext():
        code, report = examine(capsys, dtype, device)
    assert code == 0 and "not used" not in report, report


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_a_kernel_that_errs_only_on_real_work_fails(dtype, one_method, monkeypatch, capsys):
    assert examine(capsys, dtype)[0] == 0

    def sly(q, k, v, causal, bias):
        out, lse = attention.blockwise(q, k, v, causal, bias)
        return out, lse + (q.shape[2] > 37 and causal)

    monkeypatch.setattr(attention, "fused_kernels", lambda *_: [sly])
    attention.choose_kernel.cache_clear()
    code, report = examine(capsys, dtype)
    assert code == 1 and f"| method=self_extend | {dtype} | **FAILED**: gap" in report, report


def test_a_wrong_kernel_fails_though_the_engine_avoids_it(one_method, monkeypatch, capsys):
    def wrong(*arguments):
        return [tensor + 1 for tensor in attention.blockwise(*arguments)]

    monkeypatch.setattr(attention, "fused_kernels", lambda *_: [wrong])
    code, report = examine(capsys)
    assert code == 1 and "| method=self_extend | float32 | ok" in report
    assert (
        "| wrong, d = 128 | float32 | **FAILED**" in report and "| fast path | float32 | **FAILED**" in report
    )


def test_a_missing_kernel_is_reported_without_paths(one_method, monkeypatch, capsys):
    def absent(*_):
        raise RuntimeError(f"no image in {Path.home() / 'Ada Lovelace' / 'lib.so'}")

    monkeypatch.setattr(attention, "fused_kernels", lambda *_: [absent])
    code, report = examine(capsys)
    assert code == 0 and "not used: no image in lib.so" in report and "Lovelace" not in report


@pytest.mark.slow
@pytest.mark.usefixtures("interpreted")
def test_a_wrong_cuda_graph_fails(monkeypatch, capsys):
    """The CPU stands in for a GPU, through Triton's interpreter. That is slow, so the replies are cut."""
    monkeypatch.setattr(graphs.Graphs, "_record", lambda _, work: (lambda: None, work() + 1))
    monkeypatch.setattr("dope_bench.testing._REPLY", 3)
    monkeypatch.setattr(doctor, "kernel_checks", lambda *_: [])
    monkeypatch.setattr(doctor, "CASES", [{"method": "rope", "target_length": 10}])
    code, report = examine(capsys)
    assert code == 1 and "| ok: gap" in report and "**FAILED**: Not using CUDA graphs" in report, report
