import json

import pytest

from dope_bench.errors import DopeError
from dope_bench.prompts.options import Options


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"length": "24k"}, Options(length=24576)),
        ({"length": "3000", "split": "DEV"}, Options(length=3000, split="dev")),
        ({"depths": 3}, Options(depths=(0, 50, 100))),
        ({"depths": [50]}, Options(depths=(50,))),
        ({"depths": "0, 12.5%,100.0"}, Options(depths=(0, 12.5, 100))),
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
        ({"sink-token": 1}, "Did you mean 'sink_tokens'"),
        ({"context_length": 1}, "Did you mean 'length'"),
        ({"length": 10**9}, "nearest valid value is 2097152"),
        ({"length": 1.5}, "whole number"),
        ({"sink_tokens": True}, "whole number"),
        ({"sink_tokens": -1}, "nearest valid value is 0"),
        ({"depths": 0}, "percents go in a list"),
        ({"depths": []}, "1 to 101"),
        ({"depths": [0, 101]}, "from 0 to 100"),
        ({"depths": [5, 5.0]}, "twice"),
        ({"depths": [0, 0.5, 1]}, "fractions"),
        ({"needles": 3}, "needle_count"),
        ({"split": "deb"}, "Did you mean 'dev'"),
    ],
)
def test_mistakes_are_refused(given, message):
    with pytest.raises(DopeError, match=message):
        Options.parse(given)
