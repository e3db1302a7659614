import pytest

from dope_bench import exact_match, word_recall
from dope_bench.errors import DopeError
from dope_bench.scoring.metrics import question_metrics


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
        ("18 degrees", "-18 degrees", 1 / 2, False),
        ("-18 degrees", "18 degrees", 1 / 2, False),
        ("It was (−18) degrees", "-18 degrees", 1, True),
        ("温度是-18度", "-18", 1, True),
        ("+18", "18", 1, True),
        ("- 18", "18", 1, True),
        ("1990 to 1995", "1990–1995", 1, False),
        ("1990年-1995年", "1995", 1, True),
        ("10%-20%", "20%", 1, True),
        ("COVID 19", "Covid-19", 1, True),
        ("5", ".5", 0, False),
        (".5", "5", 0, False),
        ("0.5", ".5", 1, True),
        ("-0.5", "-.5", 1, True),
        ("wait...5", "5", 1, True),
        ("C#", "C++", 0, False),
        ("C++", "C", 0, False),
        ("C++17", "C++", 1, True),
        ("in c++.", "C++", 1, True),
        ("F♯ minor", "F# minor", 1, True),
        ("B", "B♭", 0, False),
        ("AB+", "AB-", 0, False),
        ("type AB−.", "AB-", 1, True),
        ("salt+pepper", "salt pepper", 1, True),
        ("€5", "$5", 0, False),
        ("5 €", "€5", 1, True),
        ("5 million dollars", "$5 million", 1, True),
        ("$5", "-$5", 0, False),
        ("5", "5%", 0, False),
        ("5 per cent", "5 %", 1, True),
        (">5", "<5", 0, False),
        ("$1,200 in gold", "1200 coins", 1 / 2, False),
        ("$-18$", "-18", 1, True),
    ],
)
def test_recall_and_exact_match(reply, answer, recall, exact):
    assert word_recall(reply, answer) == pytest.approx(recall)
    assert exact_match(reply, answer) is exact


@pytest.mark.parametrize("metric", [word_recall, exact_match])
def test_an_answer_without_words_is_refused(metric):
    with pytest.raises(DopeError, match="no words"):
        metric("anything", "?!")


@pytest.mark.parametrize(
    ("reply", "answer", "scores"),
    [
        ("not given in the text", "the Larkspurs", (0, 0, 0)),
        (" Larkspurs", "the Larkspurs", (1, 1, 1)),
        (" The Larkspurs", "Larkspurs", (1, 1, 1)),
        (" the king of an island", "A king of the island", (1, 1, 1)),
        (" vitamin C, in a way", "vitamin A", (1 / 2, 1 / 3, 0)),
        (" Vitamin a is", "vitamin A", (1, 0.8, 1)),
        (" A because", "A", (1, 2 / 3, 1)),
        (" not in a text", "A", (0, 0, 0)),
        (" in the text", "The The", (0, 0, 0)),
        (" The The.", "The The", (1, 1, 1)),
        (":\n\nAda Marsh\nBo", "Ada Marsh", (1, 1, 1)),
        (" as follows:\n- Ada Marsh", "Ada Marsh", (1, 2 / 3, 1)),
        (" Bo\nAda Marsh", "Ada Marsh", (0, 0, 0)),
        (":\n", "Ada Marsh", (0, 0, 0)),
    ],
)
def test_own_questions_score_the_first_statement_without_its_articles(reply, answer, scores):
    assert tuple(question_metrics(reply, answer).values()) == pytest.approx(scores)
