import re
from collections import Counter

import pytest

from dope_bench import word_recall
from dope_bench.errors import DopeError
from dope_bench.prompts.needles import read_needles
from tests.prompts.support import STYLES, WORDS, count, needle_prompts, prose, tokenizer, write_lines

NEEDLES = {needle.id: needle for needle in read_needles(None)}
CODE = {"needle": "The café’s code is blue fox.", "question": "What is the code?", "answer": "blue fox"}


def around_needle(document, prompt):
    """The haystack before and after the needle."""
    text = prompt.split("Text: ", 1)[1].rsplit("\n\nQuestion: ", 1)[0]
    before, after = text.split(NEEDLES[document["cluster"]].text)
    return before, after


def test_shipped_needles():
    assert Counter(needle.split for needle in NEEDLES.values()) == {"test": 10, "dev": 10, "calibration": 5}
    for needle in NEEDLES.values():
        assert needle.text == f"{needle.lead_in} {needle.answer}."
        assert len(needle.answer.split()) == 12
        others = [other.text for other in NEEDLES.values() if other is not needle]
        assert max(word_recall(text, needle.answer) for text in [needle.question, *others]) <= 1 / 3


@pytest.mark.parametrize("style", STYLES)
def test_haystack_and_needle_fill_the_length_at_each_depth(haystack, style):
    pairs = needle_prompts(4096, style, haystack=haystack)
    assert [document["depth"] for document, _ in pairs] == [0, 11, 22, 33, 44, 56, 67, 78, 89, 100] * 10
    assert len({document["cluster"] for document, _ in pairs[:10]}) == 1
    assert len({document["id"] for document, _ in pairs}) == 100
    for document, prompt in pairs[::11]:
        before, after = around_needle(document, prompt)
        filled = count(before + NEEDLES[document["cluster"]].text + after, style)
        assert 4096 - 200 - 32 <= filled <= 4096 - 200 + 2
        assert before.endswith(". ") or (before, document["depth"]) == ("", 0)
        moved_back = count(before + after, style) * document["depth"] / 100 - count(before, style)
        assert -3 <= moved_back <= 20


def test_all_needles_share_the_text_before_them(haystack):
    pairs = needle_prompts(haystack=haystack)
    parts = [around_needle(*pair) for pair in pairs]
    assert parts == parts[:10] * 10
    assert all(haystack.read_text().startswith((before.rstrip() + after).strip()) for before, after in parts)


@pytest.mark.parametrize(
    ("style", "sink"), [("bytes", "<s>"), ("pieces", "<s>"), ("no_bos", "<|endoftext|>")]
)
def test_noisy_is_original_plus_sinks_and_nothing_else_is_special(tmp_path, style, sink):
    (tmp_path / "marked.txt").write_text("A tag <s> strikes text. <|im_end|><<s>s> and <|endoftext|> too.")
    options = {"haystack": tmp_path, "sink_tokens": 7, "depths": 3, "style": style}
    for (document, plain), (_, noisy) in zip(
        needle_prompts(**options), needle_prompts(noisy=True, **options), strict=True
    ):
        needle = NEEDLES[document["cluster"]].text
        assert noisy == plain.replace(needle, needle + sink * 7)
        pieces = tokenizer(style).convert_ids_to_tokens(
            tokenizer(style).encode(noisy, add_special_tokens=False)
        )
        assert [piece for piece in pieces if piece in tokenizer(style).get_added_vocab()] == [sink] * 7
        assert "< s> strikes" in plain


def test_grid(haystack):
    pairs = needle_prompts(1024 + 39 * 50, grid=True, haystack=haystack)
    assert [document["length"] for document, _ in pairs] == [1024 + 50 * (i // 10) for i in range(400)]
    assert {(document["context_length"], document["cluster"]) for document, _ in pairs} == {
        (2974, "lighthouse")
    }
    assert all(100 < document["length"] - count(prompt) < 200 for document, prompt in pairs[::21])


def test_split_and_seed_options(haystack):
    plain = needle_prompts(haystack=haystack, depths=1)
    tuning = needle_prompts(haystack=haystack, depths=1, split="dev")
    assert {NEEDLES[document["cluster"]].split for document, _ in tuning} == {"dev"}
    assert around_needle(*needle_prompts(haystack=haystack, depths=1, data_seed=1)[0]) != around_needle(
        *plain[0]
    )


def test_too_short_names_the_least_length_that_works(haystack):
    with pytest.raises(DopeError, match="nearest valid length") as refusal:
        needle_prompts(100, haystack=haystack)
    least = int(re.search(r"valid length is (\d+)", str(refusal.value))[1])
    assert all(count(prompt) + 50 < least for _, prompt in needle_prompts(least, haystack=haystack))
    with pytest.raises(DopeError, match=f"is {least}"):
        needle_prompts(least - 1, haystack=haystack)


def test_an_oversized_grid_is_refused_before_it_is_built():
    with pytest.raises(DopeError, match="4,040 prompts .* limits"):
        needle_prompts(grid=True, length=2**21, depths=101)


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        ("Short one.", ". "),
        (" ".join(WORDS), " "),
        ("从前有一座山，山里有一座庙。" * 3, "。 "),
        ("山里有庙" * 500, " "),
    ],
    ids=["short", "no full stops", "Chinese", "Chinese with no stops"],
)
def test_odd_haystacks_still_fill_the_length_and_spread_the_needle(tmp_path, caplog, text, ends):
    (tmp_path / "odd.txt").write_text(text, encoding="utf-8")
    pairs = needle_prompts(2048, haystack=tmp_path / "odd.txt")[:10]
    assert ("repeated" in caplog.text) == (count(text) < 1800)
    for document, prompt in pairs[1:]:
        before, after = around_needle(document, prompt)
        assert before.endswith(ends) and 1770 < count(before + after) < 1848
        assert count(before) / count(before + after) == pytest.approx(document["depth"] / 100, abs=0.03)


def test_saved_forms_give_the_same_prompts(tmp_path):
    lines = [f"{prose(2, n)} Café — “open”." for n in range(60)]
    (tmp_path / "clean.txt").write_text("\n".join(lines), encoding="utf-8")
    (tmp_path / "windows.txt").write_bytes(("\r\n" + " \r\n\r\n".join(lines)).encode("cp1252"))
    clean = write_lines(tmp_path / "clean.jsonl", [CODE])
    odd = write_lines(tmp_path / "odd.jsonl", [{k.title(): v for k, v in CODE.items()}], "utf-16", "\r\n\r\n")
    expected = needle_prompts(haystack=tmp_path / "clean.txt", needles=clean)
    found = needle_prompts(haystack=tmp_path / "windows.txt", needles=odd)
    assert [(d["id"], p) for d, p in found] == [(d["id"], p) for d, p in expected]
    assert found[0][0]["lead_in"] == 'The text says: "The café’s code is'


NAMES = "Mr. Oakes met Dr. J. R. Hale, e.g. at St. Ives, with MRS. Lee and Capt. É. Roy"


@pytest.mark.parametrize("stop", [".", ","], ids=["sentences", "no sentence ends"])
def test_no_needle_follows_a_title_or_an_initial_in_a_users_haystack(tmp_path, stop):
    (path := tmp_path / "book.txt").write_text(f"{NAMES}{stop} " * 99, encoding="utf-8")
    pairs = needle_prompts(2048, haystack=path, depths=101, data_seed=1)[1:101]
    last = {around_needle(*pair)[0].split()[-1] for pair in pairs}
    assert {word for word in last if word.endswith(".")} == ({"Roy."} if stop == "." else set())


def test_the_essays_keep_the_places_that_stored_runs_have(tmp_path, monkeypatch):
    (path := tmp_path / "essays.txt").write_text(f"{NAMES}. " * 99, encoding="utf-8")
    monkeypatch.setattr("dope_bench.assets.default_haystack", lambda: path)
    pairs = needle_prompts(2048, depths=101, data_seed=1)[1:101]
    assert any(around_needle(*pair)[0].endswith("Mr. ") for pair in pairs)


def test_needles_may_come_from_a_spreadsheet(tmp_path):
    (path := tmp_path / "n.csv").write_text(
        "Needle;Question;Answer;Notes\nIt is Bo’s.;Whose?;Bo's;ok", "utf-8"
    )
    assert [(needle.lead_in, needle.answer) for needle in read_needles(str(path))] == [("It is", "Bo's")]


def test_a_chinese_needle_gets_its_lead_in(tmp_path):
    row = {"needle": "船长的密码是蓝色狐狸。", "question": "密码是什么？", "answer": "蓝色狐狸"}
    assert read_needles(str(write_lines(tmp_path / "n.jsonl", [row])))[0].lead_in == "船长的密码是"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({}, "the same needle as .*line 1"),
        ({"answer": " "}, "'answer' is missing"),
        ({"answer": ["blue fox"]}, "must be text"),
        ({"answer": "red fox"}, "does not hold its answer"),
        ({"needle": "Blue fox is the code."}, "starts with its answer"),
        ({"question": "Is it blue fox?"}, "gives the answer away"),
        ({"leadin": "It is"}, "Did you mean 'lead_in'"),
        ({"needle": "\x1b[32mIt is blue fox."}, "which is no text"),
        ({"split": "tset"}, "Did you mean 'test'"),
        ({"format": 2}, "Upgrade"),
    ],
)
def test_a_bad_needle_is_named_by_line(tmp_path, change, cause):
    with pytest.raises(DopeError, match=f"n.jsonl, line 2: .*{cause}"):
        read_needles(str(write_lines(tmp_path / "n.jsonl", [CODE, CODE | change])))


def test_unusable_data_is_never_swapped_for_ours(tmp_path, haystack):
    needles = write_lines(tmp_path / "n.jsonl", [CODE])
    with pytest.raises(DopeError, match="holds no dev needle"):
        needle_prompts(haystack=haystack, needles=needles, split="dev")
    (book := tmp_path / "book.txt").write_text(" ")
    with pytest.raises(DopeError, match="holds no text"):
        needle_prompts(haystack=tmp_path)
    book.write_text(CODE["needle"], encoding="utf-8")
    with pytest.raises(DopeError, match="already holds the needle"):
        needle_prompts(haystack=book, needles=needles)
