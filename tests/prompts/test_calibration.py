import re

import pytest
from transformers import AutoTokenizer

from dope_bench.errors import DopeError
from dope_bench.prompts.calibration import calibration_tokens
from dope_bench.prompts.needles import read_needles
from dope_bench.prompts.problems import load_math, load_synth
from dope_bench.prompts.tokens import tokenizer_fingerprint
from tests.prompts.support import STYLES, prose, tokenizer, write_lines


@pytest.fixture
def options(haystack, math_dir):
    return {"haystack": haystack, "math_dir": math_dir}


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("source", ["nih", "math", "synth", "file"])
def test_exact_lengths_and_one_bos(options, source, style):
    source = str(options["haystack"]) if source == "file" else source
    for length in (1, 2, 17, 70, 1500):
        sequences = calibration_tokens(source, tokenizer(style), length, 3, options)
        assert [len(ids) for ids in sequences] == [length] * 3
        for ids in sequences:
            assert [(i, token) for i, token in enumerate(ids) if token < 4] == [(0, 0)] * (style != "no_bos")
    assert len(set(map(tuple, sequences))) == 3


def test_needle_text_holds_a_calibration_needle_and_no_scored_one(options):
    sequences = calibration_tokens("nih", tokenizer(), 600, 6, options)
    for text in map(tokenizer().decode, sequences):
        (held,) = [needle for needle in read_needles(None) if needle.answer in text]
        assert held.split == "calibration" and text.endswith(
            f'{held.question}\nAnswer: The text says: "{held.lead_in}'
        )
    other_run = options | {"split": "dev", "sink_tokens": 9, "depths": [3]}
    assert calibration_tokens("nih", tokenizer(), 600, 6, other_run) == sequences


def test_a_calibration_needle_that_the_user_scores_is_passed_over(tmp_path, options):
    ours = next(needle for needle in read_needles(None) if needle.split == "calibration")
    mine = write_lines(
        tmp_path / "n.jsonl", [{"needle": ours.text, "question": "What?", "answer": ours.answer}]
    )
    for ids in calibration_tokens("nih", tokenizer(), 300, 5, options | {"needles": mine}):
        assert ours.answer not in tokenizer().decode(ids)


def test_shot_text_holds_no_scored_problem(options):
    (math,) = calibration_tokens("math", tokenizer(), 25_000, 1, options)
    seen = set(re.findall(r"(train|test)#(\d+);", tokenizer().decode(math).lower()))
    assert seen == {("train", str(n)) for n in range(200)}
    synth = tokenizer().decode(calibration_tokens("synth", tokenizer(), 25_000)[0])
    assert not any(problem.text in synth for problem in [*load_synth(0).test, *load_synth(0).dev])


def test_a_file_is_tokenised_as_it_is_and_repeated(tmp_path, caplog):
    text = f"{prose(3)}\n\n  Café “two”.\n"
    (tmp_path / "c.txt").write_bytes(f" \n{text}\n  \n".replace("\n", "\r\n").encode("utf-16"))
    ids = tokenizer().encode(text, add_special_tokens=False)
    assert calibration_tokens(str(tmp_path / "c.txt"), tokenizer(), 500) == [[0, *(ids * 50)[:499]]]
    assert "repeated" in caplog.text


def test_special_token_text_in_a_file_stays_text(tmp_path):
    (tmp_path / "c.txt").write_text("<s>One <|im_end|> two.")
    assert min(calibration_tokens(str(tmp_path / "c.txt"), tokenizer("no_bos"), 64)[0]) >= 4


def test_a_file_that_is_absent_empty_or_scored_is_refused(tmp_path, options):
    path = tmp_path / "c.txt"
    with pytest.raises(DopeError, match="nor a file"):
        calibration_tokens(str(path), tokenizer(), 500)
    problem = load_math(str(options["math_dir"]), 0).dev[0].text
    for text, message in [("\n \n", "no text"), (read_needles(None)[3].text, "scored"), (problem, "scored")]:
        path.write_text(text.replace(" ", "\n"), encoding="utf-8")
        with pytest.raises(DopeError, match=message):
            calibration_tokens(str(path), tokenizer(), 500, 1, options)


def test_fingerprints_follow_how_text_is_split(tmp_path):
    tokenizer().save_pretrained(tmp_path)
    as_a_backend_loads_it = AutoTokenizer.from_pretrained(tmp_path, add_bos_token=False)
    as_a_backend_loads_it.add_special_tokens({"pad_token": "<|pad|>"})
    assert tokenizer_fingerprint(as_a_backend_loads_it) == tokenizer_fingerprint(tokenizer())
    others = [tokenizer(), tokenizer("pieces"), tokenizer("bytes", 899)]
    assert len(set(map(tokenizer_fingerprint, others))) == 3
