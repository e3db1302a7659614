import pytest

from tests.suites.support import Bench, write_haystack


@pytest.fixture(scope="session")
def haystack(tmp_path_factory):
    return write_haystack(tmp_path_factory.mktemp("haystack"))


@pytest.fixture
def bench(tmp_path, tiny_llama_dir, haystack, monkeypatch, capsys):
    return Bench(tmp_path, tiny_llama_dir, haystack, monkeypatch, capsys)
