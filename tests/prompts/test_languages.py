"""Needles in other languages, from the file to the score. The sentences are model-written."""

import pytest

from dope_bench import exact_match, word_recall
from dope_bench.errors import DopeError
from dope_bench.prompts.needles import read_needles
from tests.prompts.support import write_lines


def read(tmp_path, needle, answer, question="Q?", **more):
    row = {"needle": needle, "question": question, "answer": answer} | more
    return read_needles(str(write_lines(tmp_path / "n.jsonl", [row])))[0]


@pytest.mark.parametrize(
    ("needle", "answer", "lead_in"),
    [
        ("금고를 여는 숫자는 5081입니다.", "5081", "금고를 여는 숫자는"),
        ("선장이 기르는 동물은 파란 거북이예요.", "파란 거북이", "선장이 기르는 동물은"),
        ("바다표범이 사는 곳은 바다였다.", "바다", "바다표범이 사는 곳은"),
        ("서버의 별명은 Falcon이라고 합니다.", "Falcon", "서버의 별명은"),
        ("Kasanın şifresi 5081'dir.", "5081", "Kasanın şifresi"),
        ("Kaptanın hayvanı yeşil kurbağadır.", "yeşil kurbağa", "Kaptanın hayvanı"),
        ("Hazinenin yeri Edirne'dedir.", "Edirne", "Hazinenin yeri"),
        ("பெட்டியின் எண் 5081ஆகும்.", "5081", "பெட்டியின் எண்"),
        ("রাজার বাড়ি কলকাতায়।", "কলকাতা", "রাজার বাড়ি"),
        ("المفتاح موجود بالصندوق.", "صندوق", "المفتاح موجود بال"),
        ("המפתח נמצא בארון.", "ארון", "המפתח נמצא ב"),
        ("Ростовщик больше всего ценит рост.", "рост", "Ростовщик больше всего ценит"),
        ("Ο καλόγερος λέει ότι είναι καλό.", "καλό", "Ο καλόγερος λέει ότι είναι"),
        ("Le théâtre ne sert que du thé.", "thé", "Le théâtre ne sert que du"),
        ("कमला का पसंदीदा फूल है कमल।", "कमल", "कमला का पसंदीदा फूल है"),
        ("The 3.5 inch disk is in drawer 3.", "3", "The 3.5 inch disk is in drawer"),
        ("船長の合言葉はしろいうさぎです。", "しろいうさぎ", "船長の合言葉は"),
        ("รหัสลับของกัปตันคือช้างสีม่วง", "ช้างสีม่วง", "รหัสลับของกัปตันคือ"),
    ],
)
def test_the_lead_in_stops_at_the_answer_and_a_copy_scores_in_full(tmp_path, caplog, needle, answer, lead_in):
    assert read(tmp_path, needle, answer).lead_in == lead_in
    for reply in (needle, needle.removeprefix(lead_in)):
        assert word_recall(reply, answer) == exact_match(reply, answer) == 1
    assert not caplog.text


@pytest.mark.parametrize(
    ("reply", "answer"),
    [
        ("すみません、そのしつもんにはおこたえできないようです。", "しろいうさぎ"),
        ("ขออภัย ไม่มีข้อมูลเรื่องนี้อยู่ในเอกสารที่ให้มาเลย", "ช้างสีม่วง"),
        ("文中没有提到这个人，也不知道是什么颜色。", "紫色的中国人"),
        ("숫자는 15081입니다.", "5081"),
        ("바다표범입니다.", "바다"),
        ("Это ростовщик.", "рост"),
        ("Orwin's kites", "Orwin kite"),
        ("the 1990's", "1990"),
        ("5μm", "5"),
    ],
)
def test_chance_letters_and_longer_words_earn_nothing(reply, answer):
    assert word_recall(reply, answer) == exact_match(reply, answer) == 0


@pytest.mark.parametrize(
    ("reply", "answer", "recall"),
    [
        ("くろいうさぎです", "しろいうさぎ", 5 / 6),
        ("ช้างสีเขียว", "ช้างสีม่วง", 6 / 10),
        ("狗和猫", "猫、狗", 1),
        ("빨간 거북이입니다", "파란 거북이", 1 / 2),
        ("red이 foxдом", "red old fox", 0),
    ],
)
def test_part_of_an_answer_earns_its_share(reply, answer, recall):
    assert word_recall(reply, answer) == pytest.approx(recall) and not exact_match(reply, answer)


def test_an_answer_found_only_inside_another_word_is_refused(tmp_path):
    with pytest.raises(DopeError, match="does not hold its answer"):
        read(tmp_path, "Хозяин дома — ростовщик.", "рост")


def test_only_the_whole_word_in_a_question_gives_the_answer_away(tmp_path):
    assert read(tmp_path, "Он ценит рост.", "рост", "Что ценит ростовщик?").lead_in == "Он ценит"
    for needle, answer, question in (
        ("숫자는 5081입니다.", "5081", "5081입니까?"),
        ("口令是紫色大象。", "紫色大象", "口令是紫色大象吗？"),
    ):
        with pytest.raises(DopeError, match="gives the answer away"):
            read(tmp_path, needle, answer, question)


def test_a_short_answer_that_the_lead_in_has_inside_an_unspaced_word_is_refused(tmp_path):
    with pytest.raises(DopeError, match="perhaps inside another word"):
        read(tmp_path, "河马馆的馆长最喜欢马。", "马")


def test_an_answer_that_a_copy_would_not_score_in_full_is_refused(tmp_path):
    with pytest.raises(DopeError, match="a copy of the needle would get a recall of only 0.50"):
        read(tmp_path, "Avain on punaisessa talossa.", "punaisessa talo", lead_in="Avain on")
    with pytest.raises(DopeError, match="recall of only 0.50"):
        read(tmp_path, "It was -18 degrees.", "18 degrees", lead_in="It was")


@pytest.mark.parametrize("answer", ["-18 degrees", ".5", "C++", "$5", "5%"])
def test_a_sign_or_symbol_stays_with_the_answer(tmp_path, answer):
    assert read(tmp_path, f"It was {answer}.", answer).lead_in == "It was"
