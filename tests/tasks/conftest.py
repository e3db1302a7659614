import pytest

from tests.prompts.support import prose, tokenizer, write_math


@pytest.fixture(scope="session")
def metadata(tmp_path_factory):
    """A tokenizer, a haystack and MATH, all small and local."""
    folder = tmp_path_factory.mktemp("task_data")
    tokenizer().save_pretrained(folder / "tokenizer")
    (folder / "prose.txt").write_text(prose(500))
    return {
        "pretrained": str(folder / "tokenizer"),
        "haystack": str(folder / "prose.txt"),
        "math_dir": str(write_math(folder / "math")),
    }
