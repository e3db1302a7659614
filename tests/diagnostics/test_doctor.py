"""`dope-bench doctor` passes on a sound machine, and fails where a kernel is wrong."""

from contextlib import nullcontext
from pathlib import Path

import pytest

from dope_bench.cli import main
from dope_bench.diagnostics import doctor as trials
from dope_bench.engine import attention as kernels
from dope_bench.methods.settings import METHODS
from tests.engine.tf32 import emulated_tf32


@pytest.fixture
def one_method(monkeypatch):
    monkeypatch.setattr(trials, "METHODS", ("self_extend",))
    monkeypatch.setattr(trials, "_VARIANTS", ())
    kernels.choose_kernel.cache_clear()
    yield
    kernels.choose_kernel.cache_clear()


def doctor(capsys, dtype):
    return main(["doctor", "--device", "cpu", "--dtype", dtype]), capsys.readouterr().out


def test_every_method_passes_here(capsys):
    code, report = doctor(capsys, "bfloat16")
    assert code == 0 and all(f"| {name} | bfloat16 | ok |" in report for name in METHODS), report


def test_the_rounding_of_tf32_is_no_fault(one_method, monkeypatch, capsys):
    monkeypatch.setattr(trials, "METHODS", METHODS)
    with emulated_tf32():
        code, report = doctor(capsys, "float32")
    errors = [float(line.split("|")[4]) for line in report.splitlines() if "| float32 |" in line]
    assert code == 0 and "not used" not in report and max(errors) > 5e-4, report


@pytest.mark.parametrize("precision", [nullcontext, emulated_tf32])
def test_a_kernel_that_errs_only_on_real_work_is_a_fault(one_method, monkeypatch, capsys, precision):
    def sly(q, k, v, causal, bias):
        out, lse = kernels.cpu_flash(q, k, v, causal, bias)
        return out, lse + (q.shape[2] > 37 and causal)

    monkeypatch.setattr(kernels, "fused_kernels", lambda *_: [sly])
    with precision():
        code, report = doctor(capsys, "float32")
    assert code == 1
    assert "| sly, d = 64, causal | float32 | **FAILED**" in report
    assert "| self_extend | float32 | **FAILED**" in report


def test_a_missing_kernel_is_reported_without_paths(one_method, monkeypatch, capsys):
    def absent(*_):
        raise RuntimeError(f"no image in {Path.home() / 'Ada Lovelace' / 'lib.so'}")

    monkeypatch.setattr(kernels, "fused_kernels", lambda *_: [absent])
    code, report = doctor(capsys, "float32")
    assert code == 0 and "not used: RuntimeError: no image in lib.so" in report
