import ast
import json
from pathlib import Path

import lm_eval
import pytest

from dope_bench.errors import DopeError
from dope_bench.methods.settings import setting_names
from dope_bench.prompts.options import Options


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"length": "24k"}, Options(length=24576)),
        ({"length": "3000", "split": "DEV"}, Options(length=3000, split="dev")),
        ({"depths": 3}, Options(depths=(0, 50, 100))),
        ({"depths": [50]}, Options(depths=(50,))),
        ({"depths": "0, 12.5%,100.0"}, Options(depths=(0, 12.5, 100))),
        ({"haystacks": "3", "likelihood": "False"}, Options(haystacks=3, likelihood=False)),
        ({"needle_count": 200, "likelihood": True}, Options(needle_count=200)),
        ({"haystack": None, "sink_tokens": 0}, Options(sink_tokens=0)),
    ],
)
def test_values_parse_and_survive_a_document(given, expected):
    assert Options.parse(given) == expected
    assert Options.parse(json.loads(expected.to_json())) == expected


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"lenght": 1}, "Did you mean 'length'"),
        ({"Depth": 1}, "Did you mean 'depths'"),
        ({"sink-tokens": 1}, "Did you mean 'sink_tokens'"),
        ({"num_needles": 1}, "Did you mean 'needle_count'"),
        ({"haystacks": "essays/"}, "goes in haystack"),
        ({"haystack": 30}, "goes in haystacks"),
        ({"likelihood": "maybe"}, "valid boolean"),
        ({"length": 10**9}, "2097152"),
        ({"length": 1.5}, "valid integer"),
        ({"sink_tokens": True}, "Give a number"),
        ({"sink_tokens": -1}, "equal to 0"),
        ({"depths": 0}, "percents go in a list"),
        ({"depths": []}, "1 to 101"),
        ({"depths": [0, 101]}, "equal to 100"),
        ({"depths": [5, 5.0]}, "twice"),
        ({"depths": [0, 0.5, 1]}, "fractions"),
        ({"sink_token": 4}, "count goes in sink_tokens"),
        ({"sink_token": "4"}, "count goes in sink_tokens"),
        ({"sink_tokens": "<s>"}, "name goes in sink_token"),
        ({"needles": 3}, "needle_count"),
        ({"split": "deb"}, "Did you mean 'dev'"),
    ],
)
def test_mistakes_are_refused(given, message):
    with pytest.raises(DopeError, match=message):
        Options.parse(given)


def backend_arguments():
    """Read from lm-eval's source, since most backends import packages that are not installed."""
    for path in Path(lm_eval.__file__).parent.glob("models/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef) and node.name == "__init__":
                yield from (argument.arg for argument in node.args.args + node.args.kwonlyargs)


def test_no_argument_of_a_backend_or_a_method_is_taken_for_an_option():
    names = {*backend_arguments(), *setting_names({}), "thinking_budget", "draft_tokens"} - {
        "method",
        "plugin",
    }
    assert {"context_length", "max_model_len", "tp_size", "window"} <= names
    assert Options.parse(dict.fromkeys(names, 1)) == Options()


def test_a_context_length_is_not_taken_for_the_tasks_in_silence(caplog):
    assert Options.parse({"context_length": 70001}).length is None
    assert "context_length=70001 is left to the backend" in caplog.text


def test_a_plug_in_may_name_its_argument_nearly_as_an_option(tmp_path):
    (tmp_path / "keep.py").write_text(
        "from dataclasses import dataclass\n"
        "from dope_bench import Scaling, register_method\n"
        "@register_method('keep_sinks')\n"
        "@dataclass(frozen=True)\n"
        "class KeepSinks(Scaling):\n"
        "    sinks: int = 4\n"
    )
    given = {"plugin": str(tmp_path / "keep.py"), "method": "keep_sinks", "sinks": 8}
    assert Options.parse(given) == Options()
    with pytest.raises(DopeError, match="Did you mean 'depths'"):
        Options.parse(given | {"depth": 3})
