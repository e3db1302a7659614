import pytest

from dope_bench._errors import DopeError
from dope_bench._scoring import exact_match, word_recall


@pytest.mark.parametrize(
    ("reply", "answer", "recall", "exact"),
    [
        ("It is: RED, kite!", "red kite", 1, True),
        ("kite red", "red kite", 1, False),
        ("a red old kite", "red kite", 1, False),
        ("bored kites", "red kite", 0, False),
        ("", "red kite", 0, False),
        ("the cat and dog", "the cat and the dog", 4 / 5, False),
        ("the the the the the", "the cat and the dog", 2 / 5, False),
        ("CAFE\u0301 STRASSE", "café straße", 1, True),
        ("cafe", "café", 0, False),
        ("six o’clock", "six o'clock", 1, True),
        ("twenty one", "twenty-one", 1, True),
        ("1200 coins", "1,200 coins", 1, True),
        ("3 or 5", "3.5", 0, False),
        ("room 417", "41", 0, False),
        ("答案是蓝色风筝。", "蓝色风筝", 1, True),
        ("红色风筝", "蓝色风筝", 3 / 4, False),
        ("密码是４２号", "42", 1, True),
        ("काला", "किला", 0, False),
    ],
)
def test_recall_and_exact_match(reply, answer, recall, exact):
    assert word_recall(reply, answer) == pytest.approx(recall)
    assert exact_match(reply, answer) is exact


@pytest.mark.parametrize("metric", [word_recall, exact_match])
def test_an_answer_without_words_is_refused(metric):
    with pytest.raises(DopeError, match="no words"):
        metric("anything", "?!")
