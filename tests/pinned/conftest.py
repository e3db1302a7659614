"""Behaviour that users and their stored data rely on, seen through the documented interface only.

Expected values are in golden/, a file for each test module. A test that fails here shows a change that users
would notice. If it is meant, give it a step in CHANGELOG.md, write the values again, and read the diff:

    DOPE_BENCH_WRITE_GOLDEN=1 pytest tests/pinned/test_prompts.py
"""

import json
import os
from pathlib import Path

import pytest

from tests.pinned.support import differences
from tests.released import inputs


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    """A working directory with the model and files of `inputs`, and an empty cache."""
    folder = tmp_path_factory.mktemp("pinned")
    inputs.write_inputs(folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setenv("DOPE_BENCH_CACHE", str(folder / "cache"))
        patch.setattr("torch.utils.collect_env.get_pretty_env_info", lambda: "")  # lm-eval's; takes seconds
        patch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", str(folder / "modules"))
        yield folder


@pytest.fixture(scope="module")
def golden_file(request):
    path = Path(__file__).with_name("golden") / f"{request.path.stem.removeprefix('test_')}.json"
    values = json.loads(path.read_text()) if path.exists() else {}
    yield values
    if os.environ.get("DOPE_BENCH_WRITE_GOLDEN"):
        lines = (f"{json.dumps(name)}: {json.dumps(values[name], sort_keys=True)}" for name in sorted(values))
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


@pytest.fixture
def golden(request, golden_file):
    """Hold a value to the one stored for this test, and for `part` if the test has several."""

    def check(value, part="", tolerance=1e-4):
        name, value = f"{request.node.name} {part}".strip(), json.loads(json.dumps(value))
        if os.environ.get("DOPE_BENCH_WRITE_GOLDEN"):
            golden_file[name] = value
        found = list(differences(value, golden_file[name], tolerance, name))
        assert not found, "\n".join(found[:20])

    return check
