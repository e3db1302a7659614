"""The one reader of users' values."""

from dataclasses import dataclass
from typing import Annotated, Literal

import pytest
from pydantic import AfterValidator

from dope_bench import DopeError
from dope_bench.arguments import Count, Length, Number, Seed, parse, short_length, word_or


@dataclass
class Sizes:
    length: Length
    rank: Annotated[int | str, word_or(Count, "full")] = 1


@pytest.mark.parametrize(
    ("kind", "given", "expected"),
    [
        (Length, " 24K", 24576),
        (Length, "4000", 4000),
        (Count, 3.0, 3),
        (Seed, "0", 0),
        (Number, 2, 2.0),
        (bool, "false", False),
        (Sizes, {"length": "1k", "rank": "8"}, Sizes(1024, 8)),
        (Sizes, {"length": 1, "rank": "full"}, Sizes(1, "full")),
    ],
)
def test_a_value_comes_out_with_its_type(kind, given, expected):
    assert repr(parse(kind, given)) == repr(expected)


@pytest.mark.parametrize(
    ("kind", "given", "message"),
    [
        (Length, "1.5k", "size='1.5k' is not valid"),
        (Length, "99999k", "size=.*16777216"),
        (Count, True, "size=True is not valid"),
        (Count, 0, "size=0 is not valid"),
        (Number, "inf", "size='inf' is not valid"),
        (bool, "maybe", "size='maybe' is not valid"),
        (Literal["asc", "desc", "random"], "dsc", "Did you mean 'desc'. Choices: asc, desc, random"),
        (Sizes, {}, "length is missing"),
        (Sizes, {"length": 1, "rank": "all"}, "rank='all' is not valid.*full"),
        (Annotated[str, AfterValidator(lambda text: parse(Count, text, "inner"))], "x", "^inner='x'"),
    ],
)
def test_an_error_is_one_line_that_names_the_argument(kind, given, message):
    with pytest.raises(DopeError, match=message) as error:
        parse(kind, given, "size")
    assert "\n" not in str(error.value)


@pytest.mark.parametrize("length", [1, 1000, 1024, 24576, 24756])
def test_a_short_length_reads_back(length):
    assert parse(Length, short_length(length)) == length
