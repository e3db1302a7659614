from collections import Counter
from statistics import fmean

import pytest

from dope_bench.errors import DopeError
from dope_bench.prompts.needles import (
    MAX_UNLIKE,
    generated_in,
    generated_needles,
    read_needles,
    unlike_needles,
)
from dope_bench.scoring.words import word_recall, words

SMALL = set(
    words(
        "a an the and some one only of in on at to for from with by as before inside beside during between "
        "about like while is are was his her their what who whose did does do"
    )
)


def frame(needle):
    return needle.id.split("-")[0]


@pytest.mark.parametrize("size", [10, MAX_UNLIKE])
def test_the_needles_of_a_haystack_share_no_frame_and_no_content_word(size):
    for seed in range(60):
        needles = unlike_needles(size, "dev", seed)
        assert len(set(map(frame, needles))) == size
        used = Counter(
            word
            for needle in needles
            for word in {
                w.removesuffix("s") for w in words(f"{needle.text} {needle.question}") if w not in SMALL
            }
        )
        assert used.most_common(1)[0][1] == 1, used.most_common(3)
    with pytest.raises(DopeError, match="at most 20 generated needles"):
        unlike_needles(MAX_UNLIKE + 1, "dev", 0)


def test_needles_are_well_formed_and_cannot_be_guessed():
    needles = generated_needles(500, "test", 0)
    assert len(set(map(frame, needles))) >= 40
    assert len({n.answer for n in needles}) == len({n.id for n in needles}) == 500
    for needle in needles:
        assert (
            needle.text == f"{needle.lead_in} {needle.answer}." and "{" not in needle.text + needle.question
        )
        assert len(words(needle.answer)) in (11, 12)
        assert set(words(needle.answer)) & set(words(f"{needle.question} {needle.lead_in}")) <= SMALL
    # The answer to another question of the same topic earns the small words and little else.
    same_frame = [(a, b) for a in needles[:50] for b in needles[50:] if frame(a) == frame(b)]
    assert fmean(word_recall(b.answer, a.answer) for a, b in same_frame) < 0.4


def test_no_question_is_asked_in_two_splits():
    asked = {
        split: {n.question for seed in range(3) for n in generated_needles(300, split, seed)}
        for split in ("test", "dev")
    }
    assert not asked["test"] & asked["dev"]
    # Names keep them apart, so it is not luck. The calibration needles are written, and fit no frame.
    names = {split: set(filter(_is_name, set(words(" ".join(asked[split]))))) for split in asked}
    assert min(map(len, names.values())) > 300 and not names["test"] & names["dev"]
    assert not any(generated_in(needle.text) for needle in read_needles(None))


def _is_name(word):
    return generated_in(f"The vault of the {word} bank contains") is not None


def test_a_longer_series_begins_as_a_shorter_one_and_the_seed_changes_it():
    assert generated_needles(25, "test", 0)[:7] == generated_needles(7, "test", 0)
    assert not set(generated_needles(25, "test", 0)) & set(generated_needles(25, "test", 1))
