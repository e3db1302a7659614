"""Hostile replies, and the callers that break other scorers: threads, forks and unguarded scripts."""

import os
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from dope_bench import Verdict, grade_math, judge_math, timeout_count
from dope_bench.errors import DopeError
from dope_bench.scoring.math import pool

ROOT = Path(__file__).parents[2]
NEEDS_WORKER = (r"\boxed{\sqrt{12}}", r"2\sqrt3")
SLOW = r"\boxed{" + "|x" * 300 + "}"  # the grammar tries every way of pairing the bars
GAVE_UP = Verdict(correct=False, answered=True, timed_out=True)


@pytest.fixture
def own_pool(monkeypatch):
    fresh = pool.Pool()
    monkeypatch.setattr("dope_bench.scoring.math.judge.POOL", fresh)
    yield fresh
    fresh.close()


@pytest.mark.parametrize(
    "answer",
    [
        "9^{9^{9^{9}}}",
        "(10^{12})!",
        "((9!)!)!",
        r"\binom{10^{9}}{10^{8}}",
        "e^{e^{e^{99}}}",
        "(x+1)^{10^{9}}",
        "1e999999999",
        "(" * 400 + "2" + ")" * 400,
        r"\sqrt{" * 200 + "2" + "}" * 200,
        "9" * 2500,
    ],
    ids=lambda answer: answer[:24],
)
def test_an_enormous_answer_is_counted_and_logged(answer, caplog):
    before = timeout_count()
    assert judge_math(rf"\boxed{{{answer}}}", r"\sqrt5") == GAVE_UP
    assert timeout_count() == before + 1
    assert "too large" in caplog.text


def slow(*units):
    return [pytest.param(unit, marks=pytest.mark.slow) for unit in units]


@pytest.mark.parametrize(
    "unit", [r"\boxed{", *slow("{", "$", " ", r"\(", "1,", "the answer is ", "**", "\ud800")], ids=ascii
)
def test_a_megabyte_of_noise_neither_answers_nor_hides_the_box(unit):
    noise = unit * (2**20 // len(unit))
    assert not judge_math(noise, "5").answered
    assert grade_math(noise + r" \boxed{5}", "5")


@pytest.mark.parametrize(
    "unit",
    [
        '{"a": ',
        *slow('{"a": "', '{"a": [', '", ', '"\n\n', "\\", "\n", "Step 1: ", "A. ", "Alternatively, maybe. "),
    ],
    ids=ascii,
)
@pytest.mark.parametrize("ending", ["", "Z"], ids=["looping", "ended"])
def test_a_megabyte_of_broken_json_or_prose_is_read_to_its_end(unit, ending):
    assert not grade_math('{"reasoning": "' + unit * (2**20 // len(unit)) + ending, "5")


def test_a_box_is_found_before_a_megabyte_of_text():
    assert grade_math(r"\boxed{5}" + " and 6 again" * 100_000, "5")


def test_a_slow_check_is_stopped_from_a_thread_and_the_next_one_works(monkeypatch, caplog):
    with monkeypatch.context() as patch, ThreadPoolExecutor(1) as thread:
        patch.setattr(pool, "SECONDS", 0.2)
        assert thread.submit(judge_math, SLOW, "5").result(timeout=60) == GAVE_UP
    assert "timed out" in caplog.text
    assert grade_math(*NEEDS_WORKER)


@pytest.mark.parametrize("count", [2, *slow(8)])  # Eight are more than there are workers.
def test_concurrent_threads_get_their_own_verdicts(count):
    def check(n):
        return grade_math(rf"\boxed{{\sqrt{{{2 * n * n}}}}}", rf"{n + n % 2}\sqrt2")

    with ThreadPoolExecutor(count) as threads:
        assert list(threads.map(check, range(2, 80))) == [n % 2 == 0 for n in range(2, 80)]


def test_a_worker_is_capped_lacks_torch_and_is_replaced_when_killed(own_pool):
    assert grade_math(*NEEDS_WORKER)
    (worker,) = (worker for worker in own_pool.workers if worker.process)
    if sys.platform == "linux":
        process = psutil.Process(worker.process.pid)
        assert 0 < process.rlimit(psutil.RLIMIT_AS)[0] <= process.memory_info().vms + 1.1 * pool.MEMORY_BYTES
        assert not any("torch" in mapping.path for mapping in process.memory_maps())
    worker.process.kill()
    worker.process.wait()
    assert grade_math(*NEEDS_WORKER)


def test_a_worker_that_cannot_start_is_an_error_not_a_wrong_answer(own_pool, monkeypatch, tmp_path):
    (tmp_path / "sympy.py").write_text("raise ImportError('sympy is broken')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(DopeError, match="sympy is broken"):
        grade_math(*NEEDS_WORKER)


def test_an_unguarded_script_forks_a_daemon_and_leaves_no_worker(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        textwrap.dedent(f"""
            import multiprocessing, os, sys
            import psutil
            from dope_bench import grade_math

            def check():
                assert grade_math(*{NEEDS_WORKER!r})
                print(*(child.pid for child in psutil.Process().children()), flush=True)

            check()
            if hasattr(os, "fork"):
                daemon = multiprocessing.get_context("fork").Process(target=check, daemon=True)
                daemon.start()
                daemon.join()
                assert daemon.exitcode == 0
            check()
            assert not {{"sympy", "torch"}} & set(sys.modules)
            os._exit(0)  # no clean-up, as after a crash
        """)
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    run = subprocess.run(
        [sys.executable, script], capture_output=True, text=True, env=environment, timeout=120
    )
    assert run.returncode == 0, run.stderr
    workers = {int(pid) for pid in run.stdout.split()}
    assert len(workers) == 1 + hasattr(os, "fork")
    deadline = time.monotonic() + 30
    while any(map(is_running, workers)):
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_no_text_reaches_the_parser_behind_sympify(monkeypatch):
    import math_verify
    from sympy.parsing import sympy_parser

    from dope_bench.scoring.math.compare import equivalent
    from dope_bench.scoring.math.notation import tidy

    seen = []
    stringify = sympy_parser.stringify_expr  # sympify and parse_expr pass every string through it to eval
    monkeypatch.setattr(
        sympy_parser, "stringify_expr", lambda text, *a: seen.append(text) or stringify(text, *a)
    )
    answers = [
        r"\frac{8317}{2}",
        r"1.5\sqrt{x_1}",
        r"\log_2 9",
        "x<8317",
        "len('ab')",
        "y=2e5x",
        r"\variable{s0}",
    ]
    for answer in answers:
        for gold in ("2", r"\sqrt7", "y=x", "(0,1]"):
            assert not equivalent(tidy(answer), tidy(gold))
    assert seen == []
    math_verify.parse(r"$\frac{8317}{2}$", parsing_timeout=None)
    assert "8317" in seen  # the probe works: math-verify on its own does pass text on
