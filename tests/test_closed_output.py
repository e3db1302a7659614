"""Commands whose output goes into a pipe that nobody reads any more, as under `| head`."""

import os
import subprocess
import sys

import pytest

from tests.report.runs import make_run, save


def unread(folder, *words, both=False):
    reader, writer = os.pipe()
    os.close(reader)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    with os.fdopen(writer, "wb") as pipe:
        command = [sys.executable, "-m", "dope_bench.cli", *words]
        errors = pipe if both else subprocess.PIPE
        return subprocess.run(command, cwd=folder, env=environment, stdout=pipe, stderr=errors, text=True)


@pytest.mark.parametrize(
    ("command", "code", "file"),
    [
        pytest.param("report now --output page", 0, "page/index.html", marks=pytest.mark.slow),
        ("check now --baseline old --junit x.xml", 1, "x.xml"),
    ],
)
def test_the_files_and_the_exit_code_do_not_depend_on_a_reader(tmp_path, command, code, file):
    save(tmp_path / "now", make_run(score=0.5))
    save(tmp_path / "old", make_run())
    done = unread(tmp_path, *command.split())
    assert (done.returncode, "BrokenPipe" in done.stderr, (tmp_path / file).is_file()) == (code, False, True)


def test_nor_does_a_refusal_that_nobody_hears(tmp_path):
    assert unread(tmp_path, "run", "nowhere", both=True).returncode == 2
