import atexit
import os
import shutil
import tempfile
from pathlib import Path

import pytest
import torch

# Tests get an empty Hub cache and no Hub, so that they pass alike on every machine. Only the fixture
# `published_model` looks outside. A pytest-xdist worker inherits all this, the saved settings too.
if "DOPE_BENCH_TEST_HUB" not in os.environ:
    home = os.environ.get("HF_HOME") or Path(os.environ.get("XDG_CACHE_HOME", "~/.cache"), "huggingface")
    os.environ["DOPE_BENCH_TEST_HUB"] = os.environ.get("HF_HUB_CACHE") or str(Path(home, "hub").expanduser())
    os.environ["DOPE_BENCH_TEST_OFFLINE"] = os.environ.get("HF_HUB_OFFLINE", "0")
    atexit.register(shutil.rmtree, empty := tempfile.mkdtemp(prefix="dope-bench-hub-"), ignore_errors=True)
    os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_CACHE=f"{empty}/hub", HF_DATASETS_CACHE=f"{empty}/datasets")
    os.environ.pop("DOPE_BENCH_MATH", None)
# Output is wrapped to COLUMNS, which a shell may export, and which readline sets for pytest-xdist's workers.
os.environ.pop("COLUMNS", None)
if "PYTEST_XDIST_WORKER" in os.environ:  # Each worker, with the processes that it starts, has one core.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # Triton then runs its kernels on the CPU. It reads this on import.


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture
def registry_left_as_found():
    import dope_bench.methods.settings  # noqa: F401  (registers the built-in methods)
    from dope_bench.methods.registry import REGISTERED

    before = dict(REGISTERED)
    yield
    REGISTERED.clear()
    REGISTERED.update(before)


@pytest.fixture(scope="session")
def published_model():
    """The folder of the publisher's 135M weights, from the user's own Hub cache or from the Hub."""
    from dope_bench import DopeError, resolve_model

    offline = os.environ["DOPE_BENCH_TEST_OFFLINE"].lower() in ("1", "on", "true", "yes")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("huggingface_hub.constants.HF_HUB_CACHE", os.environ["DOPE_BENCH_TEST_HUB"])
        patch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", offline)
        try:
            return resolve_model(None)
        except DopeError as reason:
            pytest.skip(str(reason))


@pytest.fixture(scope="session")
def shared():
    """The folder of public data beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs ../shared/data (MATH and real model outputs), which is not part of the project")
    return folder


@pytest.fixture(scope="session")
def tiny_llama_dir(tmp_path_factory):
    from tests.tiny import save_tiny

    return save_tiny(tmp_path_factory.mktemp("tiny-llama"))


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    """An empty cache folder, and a calibration text that needs no download."""
    monkeypatch.setenv("DOPE_BENCH_CACHE", str(tmp_path / "cache"))
    text = tmp_path / "calibration.txt"
    text.write_text(" ".join(f"Item {n * n % 97} costs {n} coins." for n in range(200)))
    return str(text)
