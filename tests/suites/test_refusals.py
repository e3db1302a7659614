"""Suites that would give a wrong or misleading number stop before the weights load."""

import pytest

from tests.suites.support import PAIR

OTHER = """task: NAME
dataset_path: json
test_split: train
output_type: generate_until
doc_to_text: question
doc_to_target: answer
"""


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("mine", "tasks: [mine]\nmethods: [{method: [pi, yarn], tune: true}]", "no tuning split"),
        ("nih_noisy_1k", f"{PAIR}methods: [pi]", "Rename it"),
    ],
)
def test_a_users_own_task(bench, name, text, message):
    (bench.folder / "mine.yaml").write_text(OTHER.replace("NAME", name))
    assert message in bench.refused(f"{text}\ninclude_path: '{bench.folder}'", "--trust_remote_code")
    assert not bench.loads


@pytest.mark.parametrize(
    ("lines", "flags", "message"),
    [
        ('include_path: "false"', [], "runs code"),
        ("", ["--model_args", "tensor_parallel_size=2"], "vllm"),
    ],
)
def test_a_setting_is_never_ignored_or_taken_without_consent(bench, lines, flags, message):
    assert message in bench.refused(f"{PAIR}methods: [pi]\n{lines}", *flags)
    assert not bench.loads
