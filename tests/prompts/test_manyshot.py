import json
import re
import socket
from collections import Counter

import datasets
import pyarrow
import pyarrow.parquet
import pytest
import sympy

from dope_bench.errors import DopeError
from dope_bench.prompts import problems as math_data
from dope_bench.prompts.problems import load_math, load_synth
from tests.prompts.support import count, math_rows, prose, shot_prompts, tokenizer, write_math


def marks(prompt):
    """The problems of a prompt, in order."""
    return re.findall(r"(?:train|test)#\d+", prompt.lower())


def dealt(pool):
    return pool.test, pool.dev, pool.shots


@pytest.mark.parametrize("style", ["bytes", "pieces"])
def test_skip_prompts_are_filled_with_one_list_of_whole_shots(math_dir, style):
    pairs = shot_prompts("skip", style=style, math_dir=math_dir)
    assert len(pairs) == 100 and {document["depth"] for document, _ in pairs} == {None}
    (shots,) = {prompt[: prompt.rindex("Problem: ")] for _, prompt in pairs}
    assert 4096 - 2300 - 70 < count(shots, style) <= 4096 - 2300 + 2
    assert shots.count("Problem: ") == shots.count("\nSolution: ") == shots.count("}$.\n\n") > 10
    assert all(mark.startswith("train") for mark in marks(shots))
    assert all(document["answer"] == str(int(marks(prompt)[-1][5:]) + 1) for document, prompt in pairs)


def test_needles_displace_only_trailing_shots(math_dir):
    skip = shot_prompts("skip", math_dir=math_dir)
    pairs = shot_prompts("needle", math_dir=math_dir)
    assert [d["depth"] for d, _ in pairs] == [0, 33, 67, 100] * 100
    assert [d["cluster"] for d, _ in pairs[::4]] == [d["cluster"] for d, _ in skip]
    shots = marks(skip[0][1])[:-1]
    for document, prompt in pairs[::7]:
        *before, problem = marks(prompt)
        place = before.index(problem)
        assert before[:place] + before[place + 1 :] == shots[: len(before) - 1]
        assert abs(place - (len(before) - 1) * document["depth"] / 100) <= 0.5
        assert f"\\boxed{{{document['answer']}}}" in prompt.split("Problem: ")[place + 1]
        assert 4096 - 2300 - 200 < count(prompt[: prompt.rindex("Problem: ")]) <= 4096 - 2300 + 2


def test_every_length_scores_the_same_problems_and_dev_scores_others(math_dir):
    def problems(mode, **options):
        return [marks(prompt)[-1] for _, prompt in shot_prompts(mode, math_dir=math_dir, **options)]

    assert (
        problems("skip")
        == problems("skip", length=6000)
        == problems("zeroshot")
        != problems("skip", data_seed=1)
    )
    assert len(set(problems("skip")) | set(problems("skip", split="dev"))) == 200


@pytest.mark.parametrize("mode", ["needle", "skip", "zeroshot"])
def test_a_long_problem_makes_room_or_names_the_least_length(tmp_path, mode):
    rows = math_rows(test=3)
    rows["test"][1]["problem"] += prose(150)
    folder = write_math(tmp_path, rows)
    with pytest.raises(DopeError, match="nearest valid length") as refusal:
        shot_prompts(mode, 2200, math_dir=folder)
    least = int(re.search(r"valid length is (\d+)", str(refusal.value))[1])
    for length in (least, least + 1000):
        assert all(
            count(prompt) + 2048 + 40 <= length for _, prompt in shot_prompts(mode, length, math_dir=folder)
        )
    with pytest.raises(DopeError, match=f"is {least}"):
        shot_prompts(mode, least - 1, math_dir=folder)


def test_special_token_text_in_problems_stays_text(tmp_path):
    rows = {
        split: [row | {"problem": row["problem"] + " <s>"} for row in rows]
        for split, rows in math_rows(test=2).items()
    }
    for _, prompt in shot_prompts("needle", math_dir=write_math(tmp_path, rows)):
        assert "< s>" in prompt and 0 not in tokenizer().encode(prompt, add_special_tokens=False)


def test_a_problem_in_both_splits_or_with_no_answer_is_left_out(tmp_path):
    rows = math_rows(train=5, test=5)
    rows["train"][1]["solution"] = rows["test"][1]["solution"] = "So $\\boxed{}$."
    pool = load_math(str(write_math(tmp_path, rows)), 0)
    assert sorted(marks(problem.text)[0] for problem in pool.shots) == [f"train#{n}" for n in (0, 2, 3, 4)]
    assert len(pool.test) == 4


def test_a_small_data_set_is_flagged_and_never_padded(tmp_path, caplog):
    folder = write_math(tmp_path, math_rows(train=5, test=5))
    with pytest.raises(DopeError, match="only 5 shots"):
        shot_prompts("skip", math_dir=folder)
    with pytest.raises(DopeError, match="too few usable test problems for split=dev"):
        shot_prompts("zeroshot", math_dir=folder, split="dev")
    assert "published set has 5000" in caplog.text


def as_windows_lines(folder, rows):
    shouting = {
        split: [{k.upper(): v.replace("\n", "\r\n") for k, v in row.items()} for row in part[::-1]]
        for split, part in rows.items()
    }
    write_math(folder, shouting, encoding="cp1252", end="\r\n\r\n")


def as_tree(folder, rows):
    for split, part in rows.items():
        for number, row in enumerate(part):
            path = folder / "MATH" / split / ("algebra", "geometry")[number % 2] / f"{number}.json"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(row, indent=4), encoding="utf-16")


def as_hub(folder, rows):
    subjects = (
        "algebra counting_and_probability geometry intermediate_algebra number_theory prealgebra precalculus"
    )
    card = "---\nconfigs:\n"
    for index, subject in enumerate(subjects.split()):
        (folder / subject).mkdir(parents=True)
        card += f"- config_name: {subject}\n  data_files:\n"
        for split, part in rows.items():
            card += f"  - split: {split}\n    path: {subject}/{split}-*\n"
            table = pyarrow.Table.from_pylist(part[index::7])
            pyarrow.parquet.write_table(table, folder / subject / f"{split}-00000-of-00001.parquet")
    (folder / "README.md").write_text(card + "---\n")


@pytest.mark.parametrize("write", [as_windows_lines, as_tree, as_hub])
def test_every_layout_deals_the_same_problems(tmp_path, monkeypatch, math_dir, write):
    write(tmp_path, math_rows())
    monkeypatch.setenv("DOPE_BENCH_MATH", str(tmp_path))
    assert dealt(load_math(None, 0)) == dealt(load_math(str(math_dir), 0))


def test_pasted_spaces_and_split_accents_change_nothing(tmp_path):
    def problems(name, text):
        rows = [{"problem": text, "solution": "$\\boxed{1}$"}]
        return load_math(str(write_math(tmp_path / name, {"train": rows, "test": rows})), 0).test

    assert problems("odd", "Zoe\u0308\xa0counts.") == problems("clean", "Zoë counts.")


@pytest.fixture
def offline_hub(tmp_path, monkeypatch):
    """`datasets` with no network and an empty cache. It takes a relative folder for the Hub's copy."""
    monkeypatch.setattr("datasets.config.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")
    monkeypatch.chdir(tmp_path)
    yield tmp_path / "EleutherAI" / "hendrycks_math"
    math_data._from_hub.cache_clear()


def test_the_hub_deals_the_same_problems(offline_hub, math_dir):
    as_hub(offline_hub, math_rows())
    assert dealt(load_math(None, 0)) == dealt(load_math(str(math_dir), 0))


def test_no_math_names_both_ways(offline_hub):
    with pytest.raises(DopeError, match="EleutherAI/hendrycks_math.*DOPE_BENCH_MATH.*math_dir"):
        shot_prompts("skip")


def test_a_hub_out_of_reach_is_not_retried(offline_hub, monkeypatch):
    monkeypatch.setattr("datasets.config.HF_HUB_OFFLINE", False)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", False)
    monkeypatch.setattr("time.sleep", lambda seconds: pytest.fail("waited to retry"))
    with socket.socket() as silent:  # bound and not listening, so it refuses every connection
        silent.bind(("127.0.0.1", 0))
        monkeypatch.setattr("datasets.config.HF_ENDPOINT", f"http://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(DopeError, match="DOPE_BENCH_MATH"):
            load_math(None, 0)
    assert not datasets.config.HF_HUB_OFFLINE


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("other.jsonl", "{}", "has no test split"),
        ("test.jsonl", '\n{"question": "a", "solution": "b"}', "line 2: no 'problem' text"),
        ("test.jsonl", '{"problem": "a", "solution": "\\boxed{1}"}', "line 1: .*lost its backslash"),
        ("test.parquet", "version 1 of a pointer file", "git lfs pull"),
    ],
)
def test_a_bad_folder_names_the_cause(tmp_path, name, content, message):
    write_math(tmp_path, {"train": math_rows(train=2)["train"]})
    (tmp_path / name).write_text(content)
    with pytest.raises(DopeError, match=message):
        load_math(str(tmp_path), 0)


def test_real_math(shared):
    pool = load_math(str(shared / "data" / "math"), 0)
    test_split = (shared / "data" / "math" / "test.jsonl").read_text(encoding="utf-8").splitlines()
    problems = {"".join(json.loads(line)["problem"].lower().split()) for line in test_split}
    assert len(pool.test) == len(pool.dev) == 100 and len(pool.shots) > 7400
    assert not problems & {"".join(shot.text.lower().split()) for shot in pool.shots}


# Each wording, as an expression that is zero where x is the answer.
EQUATIONS = {
    r"What is \$(\d+) \+ (\d+)\$|A basket holds (\d+) pears, and (\d+)": "x - a - b",
    r"What is \$(\d+) - (\d+)\$|A shelf has (\d+) books, and (\d+)": "x + b - a",
    r"What is \$(\d+) \\times (\d+)\$|A rectangle is (\d+) cm long and (\d+)": "x / a - b",
    r"Solve \$x \+ (\d+) = (\d+)": "x + a - b",
    r"Solve \$(\d+)x = (\d+)": "a * x - b",
    r".*\$(\d+)n \+ (\d+)\$ when \$n = (\d+)": "(x - b) / a - c",
    r".*sequence \$(\d+), (\d+), (\d+)": "(x - c) - (b - a)",
}


def test_synthetic_problems_are_disjoint_and_sympy_solves_them_alike_as_worded():
    x, *given = sympy.symbols("x a b c")
    solvers = {text: sympy.lambdify(given, sympy.solve(own, x)[0], "math") for text, own in EQUATIONS.items()}
    pool = load_synth(0)
    problems = [*pool.test, *pool.dev, *pool.shots]
    assert len(pool.test) == len(pool.dev) == 100
    assert max(Counter(problem.text for problem in problems).values()) == 1
    for problem in problems:
        [(found, solve)] = [(m, own) for text, own in solvers.items() if (m := re.match(text, problem.text))]
        a, b, c, *_ = *(int(number) for number in found.groups() if number), 0
        assert solve(a, b, c) == int(problem.answer)
        assert problem.solution.endswith(f"$\\boxed{{{problem.answer}}}$.")
