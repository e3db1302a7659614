import json
import shlex
from dataclasses import replace

import pytest
from lm_eval.utils import simple_parse_args_string

from dope_bench.methods.settings import Settings
from dope_bench.report.boards import build_boards
from dope_bench.report.conclusions import conclusions
from dope_bench.runs.records import load_runs
from tests.report import packed_simulation as simulation
from tests.report.runs import REAL_RUNS, packed_run

ANCHOR = packed_run("rope", 0.9, length=1024)


def said(runs, can_export=False, **model_args):
    return "\n".join(
        conclusions(build_boards(runs), {"pretrained": "m"} | model_args, lambda run: can_export)
    )


def arguments(text, command):
    words = shlex.split(next(line for line in text.splitlines() if command in line))
    return words[words.index("--model_args") + 1]


def test_the_best_the_worse_and_the_undecided_are_named():
    text = said(
        [ANCHOR, packed_run("yarn", 0.8), packed_run("dca", 0.79), packed_run("pi", 0.1), packed_run()]
    )
    assert "Unscaled, the model has recall 0.90 at 1k." in text and "At 1k" not in text
    assert "At 2k, yarn scored highest, with recall 0.80." in text
    assert "Clearly worse: dynamic_ntk (0.50); pi (0.10)." in text
    assert "Could not be told apart from it on 6 haystacks: dca (0.79, 0.0" in text
    assert text.splitlines()[-2:] == [
        'To use it: dope_bench.apply(model, method="yarn", target_length="2k")',
        "To serve it: dope-bench export --model_args pretrained=m,method=yarn,target_length=2k --with-code "
        "--output exported",
    ]


def test_only_a_method_that_beats_all_others_is_called_best():
    assert "At 2k, rope is best" in said([packed_run("rope", 0.9), packed_run("pi", 0.1)])
    few = said([packed_run(method, score, haystacks=5) for method, score in (("rope", 0.9), ("pi", 0.1))])
    assert "is best" not in few and "worse" not in few and "With 5 haystacks that may be chance" in few


def test_the_highest_of_many_equal_methods_is_rarely_said_to_beat_one():
    assert simulation.false_losers(simulation.RECALL, 100) <= 0.05


def test_a_model_that_fails_at_1k_or_everywhere_is_said_to():
    text = said([packed_run("rope", 0.2, length=1024), packed_run("pi", 0.05), packed_run(recall=0.02)])
    assert text.startswith("The model cannot do this task even at 1k, where it has recall 0.20")
    assert "none of these methods works" in text


def measured(task, *labels):
    return [run for run in load_runs(REAL_RUNS / task) if run.label in labels]


def with_exact(run, count):
    """`run` with its first `count` answers exact."""
    samples = (replace(s, metrics=s.metrics | {"exact_match": n < count}) for n, s in enumerate(run.samples))
    return replace(run, samples=tuple(samples))


@pytest.mark.parametrize(
    ("task", "labels"),
    [("nih_packed_24k", "rope pi"), ("nih_packed_12k", "rope pi"), ("nih_packed_24k", "rope")],
)
def test_recall_from_small_words_alone_earns_no_recommendation(task, labels):
    text = said(measured(task, *labels.split()), True)
    assert "nothing is recommended" in text and "0 of 80 answers exactly" in text
    assert not any(words in text for words in ("is best", "To use it", "To serve it"))


def test_a_method_that_finds_needles_is_recommended_over_one_that_only_writes_well():
    assert "method=dca" in said(measured("nih_packed_24k", "rope", "pi", "dca"))
    text = said([with_exact(packed_run("pi", 0.3), 0), with_exact(packed_run("yarn", 0.25), 12)])
    assert "pi gives 0 of 60 answers exactly; yarn gives 12" in text
    assert "is best" not in text and "method=yarn" in arguments(text, "dope-bench export")
    assert "To use it" in said([with_exact(packed_run("pi", 0.9), 0)])  # far over what small words earn


@pytest.mark.parametrize("recall", [1.0, 0.7])
@pytest.mark.parametrize(("likelihoods", "chosen"), [((0.5, 0.9), "yarn"), ((0.9, 0.5), "dca")])
def test_equal_recalls_are_a_tie(recall, likelihoods, chosen):
    runs = [packed_run(m, recall, value) for m, value in zip(("dca", "yarn"), likelihoods, strict=True)]
    text = said([*runs, packed_run("pi", 0.2)])
    assert f"dca and yarn tie, with recall {recall:.2f}" in text and "Clearly worse: pi (0.20)." in text
    assert "scored highest" not in text and "recall decides" not in text
    assert ("too easy to separate" in text) == (recall == 1)
    assert f"method={chosen}," in arguments(text, "dope-bench export")


def test_no_method_is_recommended_over_an_unscaled_model_that_does_as_well():
    assert "method=rope" in said([packed_run(method, 1) for method in ("dynamic_ntk", "rope", "yarn")])


@pytest.mark.parametrize(
    ("rope", "haystacks", "recommended"), [(0.79, 6, False), (0.8, 6, False), (0.2, 5, False), (0.2, 6, True)]
)
def test_a_method_is_recommended_only_if_it_clearly_beats_the_model_as_it_is(rope, haystacks, recommended):
    scores = {"rope": (rope, 0.5), "yarn": (0.8, 0.9), "dynamic_ntk": (0.5, 0.5)}
    text = said([packed_run(method, *own, haystacks=haystacks) for method, own in scores.items()])
    assert ("To use it" in text) == ("To serve it" in text) == recommended
    assert ("yarn cannot be told from rope, the model as it is, so nothing is" in text) != recommended


def test_likelihood_and_controls_get_their_say():
    heads = {"heads": ("L0H0",)}
    text = said(
        [
            packed_run(recall=0.6),
            packed_run("dope_all", 0.3, 0.9, settings={"num_heads": 1}, **heads),
            packed_run("dope_all", 0.7, 0.9, settings={"num_heads": 1, "order": "random"}, **heads),
        ]
    )
    assert (
        "At 2k, dynamic_ntk is best" in text
        and "A control, dope_all (1 head, random heads), scored higher" in text
    )
    assert "dope_all (1 head) has the highest likelihood (0.90 against 0.50)" in text
    assert "dope_all (1 head) is clearly worse than the same denoiser on random heads." in text


def test_the_winners_arguments_parse_back_to_the_winner():
    settings = {"base": "yarn", "entropy": 8, "num_heads": 2, "train_length": 256, "bands": "high"}
    runs = [packed_run("dope_parts", 0.9, settings=settings, heads=("L3H1", "L0H2")), packed_run()]
    text = said(runs, True, pretrained="/my models/m", dtype="bfloat16", train_length=256, num_heads=2)
    assert "--with-code" not in text
    parsed = simple_parse_args_string(arguments(text, "dope-bench export"))
    assert (parsed.pop("pretrained"), parsed.pop("dtype")) == ("/my models/m", "bfloat16")
    assert Settings.parse(parsed) == Settings.parse(
        {"method": "dope_parts", "base": "yarn", "bands": "high", "heads": "L3H1+L0H2"}
        | {"train_length": 256, "target_length": 2048}
    )
    assert json.loads(arguments(said(runs, pretrained="a,b"), "dope-bench export"))["pretrained"] == "a,b"
