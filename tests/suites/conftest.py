import pytest

from dope_bench.suites.session import Session
from tests.suites.support import Bench, write_haystack


@pytest.fixture(scope="session")
def haystack(tmp_path_factory):
    return write_haystack(tmp_path_factory.mktemp("haystack"))


@pytest.fixture
def bench(tmp_path, tiny_llama_dir, haystack, monkeypatch, capsys):
    return Bench(tmp_path, tiny_llama_dir, haystack, monkeypatch, capsys)


@pytest.fixture
def asked(monkeypatch):
    """What the runner asks of the model, as (label, split, haystack). The call numbered `stop` is Ctrl-C."""

    class Asked(list):
        stop = None

    calls, ask = Asked(), Session._ask

    def recorded(session, model, call, haystack):
        if len(calls) == calls.stop:
            raise KeyboardInterrupt
        calls.append((call.row.label, call.batch.split, haystack))
        return ask(session, model, call, haystack)

    monkeypatch.setattr(Session, "_ask", recorded)
    return calls
