import pytest

from tests.prompts.support import prose, write_math


@pytest.fixture(autouse=True)
def _no_math_from_the_environment(monkeypatch):
    monkeypatch.delenv("DOPE_BENCH_MATH", raising=False)


@pytest.fixture(scope="session")
def haystack(tmp_path_factory):
    path = tmp_path_factory.mktemp("haystack") / "prose.txt"
    path.write_text(prose(3000))
    return path


@pytest.fixture(scope="session")
def math_dir(tmp_path_factory):
    return write_math(tmp_path_factory.mktemp("math"))
