import logging

from dope_bench.suites import session as progress
from dope_bench.suites.estimate import Amount
from dope_bench.suites.session import Progress


def test_spared_work_does_not_flatter_the_time_left(monkeypatch, caplog):
    """Of three steps of 100 s each, the first is spared nine tenths."""
    clock = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    bar = Progress(3000, bar=False)
    with bar.step("first", Amount(50, 1000)):
        bar.spare(0.9)
        clock[0] += 10
        bar.advance(50)
    with caplog.at_level(logging.INFO, progress.log.name):
        bar.milestone("done")
    assert caplog.messages[-1] in ("done (03:20 left)", "done (03:19 left)")


def test_with_no_bar_a_long_step_writes_a_line_every_half_minute(monkeypatch, caplog):
    clock = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    bar = Progress(1000, bar=False)
    with caplog.at_level(logging.INFO, progress.log.name), bar.step("a task: rope", Amount(100, 1000)):
        for _ in range(8):
            clock[0] += 10
            bar.advance(10)
    assert [line.partition(" (")[0] for line in caplog.messages] == [
        f"{n}% done: a task: rope" for n in (30, 60)
    ]
