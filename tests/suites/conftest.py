import pytest

from dope_bench.files import tasks_dir
from dope_bench.harness import evaluation
from dope_bench.suites.estimate import Speed
from dope_bench.suites.session import Session
from tests.suites.support import Bench, made_up, write_haystack


@pytest.fixture(scope="session")
def haystack(tmp_path_factory):
    return write_haystack(tmp_path_factory.mktemp("haystack"))


@pytest.fixture(scope="session")
def our_index():
    return evaluation.index_of(tasks_dir())


@pytest.fixture(autouse=True)
def indexed_once(our_index, monkeypatch):
    """Reading our tasks' YAML is most of the time that a small suite takes."""
    index_of = evaluation.index_of
    monkeypatch.setattr(
        evaluation, "index_of", lambda path: our_index if path == tasks_dir() else index_of(path)
    )


@pytest.fixture
def bench(tmp_path, tiny_llama_dir, haystack, monkeypatch, capsys):
    return Bench(tmp_path, tiny_llama_dir, haystack, monkeypatch, capsys)


@pytest.fixture
def stub(bench, monkeypatch):
    """`bench` with made-up replies and rates, and with no page: `bench.boards` is what that would show."""

    def write_report(boards, folder):
        bench.boards = boards
        return folder

    bench.serve = made_up
    monkeypatch.setattr(Speed, "measured", lambda *_: Speed(1e11, 1e11, 1e10, 1e10))
    monkeypatch.setattr("dope_bench.report.write.write_report", write_report)


@pytest.fixture
def asked(monkeypatch):
    """What the runner asks of the model, as (label, dev, haystack). The call numbered `stop` is Ctrl-C."""

    class Asked(list):
        stop = None

    calls, score = Asked(), Session.score

    def recorded(session, call, haystack=None, **how):
        if len(calls) == calls.stop:
            raise KeyboardInterrupt
        calls.append((call.row.label, call.batch.first.dev, haystack))
        return score(session, call, haystack, **how)

    monkeypatch.setattr(Session, "score", recorded)
    return calls
