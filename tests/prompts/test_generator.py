import re
from collections import Counter

import pytest

from dope_bench.errors import DopeError
from dope_bench.prompts import generator
from dope_bench.prompts.generator import MAX_UNLIKE, generated_in, generated_needles, unlike_needles
from dope_bench.prompts.needles import read_needles
from dope_bench.scoring.words import words

SMALL = set(
    words(
        "a an the and of in on at to for from with by as is was are be will his her their this what who whom "
        "whose did does do before"
    )
)


def content(needle):
    return set(words(f"{needle.text} {needle.question}")) - SMALL


def frame(needle):
    return needle.id.split("-")[0]


def test_the_needles_of_a_haystack_share_no_frame_and_no_content_word():
    shared = Counter()
    for seed in range(150):
        needles = unlike_needles(10, "dev", seed)
        assert len(set(map(frame, needles))) == 10
        shared += Counter(w for w, n in Counter(w for x in needles for w in content(x)).items() if n > 1)
    assert not shared
