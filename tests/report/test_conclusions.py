"""The conclusions of `compare`, `report` and `extend`."""

from dataclasses import replace

import numpy as np
import pytest

from dope_bench.methods.settings import Settings
from dope_bench.report.boards import build_boards
from dope_bench.report.conclusions import conclude, model_card, weigh
from dope_bench.runs.records import load_runs
from tests.report.loss_simulation import board_of
from tests.report.runs import MODEL, REAL_RUNS, mixed_run, packed_run

HEADS = {"heads": ("L0H0",)}


def said(*runs, **model_args):
    return "\n\n".join(map(str, conclude(build_boards(runs), model_args)))


def applied(text):
    """The arguments of the `apply` line, found by running it; None if there is none."""

    class Package:
        def apply(self, model, **arguments):
            return arguments

    lines = [line for line in text.splitlines() if line.startswith("dope_bench.apply(")]
    return eval(lines[0], {"dope_bench": Package(), "model": None}) if lines else None


def test_three_sentences_give_the_winner_dope_and_the_cost_of_sinks():
    scores = {"yarn": 0.8, "dca": 0.79, "dynamic_ntk": 0.5, "dope_all": 0.1}
    runs = [packed_run("rope", 0.9, length=1024), *(packed_run(m, score) for m, score in scores.items())]
    [found] = conclude(build_boards([*runs, packed_run("yarn", 0.2, noisy=True)]))
    winner, dope, sinks = found.sentences
    assert "yarn leads" in winner and "told from dca." in winner
    assert "a clear loss for dope_all (-0.400)" in dope
    assert "a clear loss for yarn (-0.600)" in sinks
    assert applied(found.apply_line) == {"method": "yarn", "target_length": "2k"}


def test_each_model_has_one_conclusion_whatever_its_dtypes():
    models = [MODEL, replace(MODEL, id="half", dtype="bfloat16"), replace(MODEL, id="weights-2")]
    runs = [packed_run(model=model, length=2048 * n) for n, model in enumerate(models, 1)]
    assert len(conclude(build_boards(runs[:2]))) == 1 and len(conclude(build_boards(runs))) == 2


def test_only_a_method_that_beats_all_others_on_enough_haystacks_is_called_best():
    def two(haystacks):
        return said(packed_run("yarn", 0.9, haystacks=haystacks), packed_run("pi", 0.1, haystacks=haystacks))

    assert "best" in two(6)
    assert "best" not in two(5) and "may be chance" in two(5)


def test_the_lowest_loss_wins_even_by_a_little_and_long_lists_are_cut():
    losses = np.random.default_rng(0).permuted(np.linspace(1.9, 2.1, 60))
    assert "m1 leads with loss 2.00, and is clearly" in str(*conclude([board_of([losses + 0.004, losses])]))
    many = str(*conclude([board_of(np.random.default_rng(0).lognormal(1, 0.1, (60, 30)))]))
    assert " more." in many and len(many) < 300


def test_a_model_that_fails_at_1k_or_everywhere_is_said_to():
    text = said(packed_run("rope", 0.2, length=1024), packed_run("pi", 0.05), packed_run(recall=0.02))
    assert "cannot do nih_packed_1k" in text and "no method works" in text and not applied(text)


def test_the_winner_is_that_of_the_longest_length_at_which_something_works():
    scores = {2048: (0.3, 0.9), 4096: (0.8, 0.3), 8192: (0.01, 0.02)}
    text = said(
        *(packed_run(m, own[i], length=n) for n, own in scores.items() for i, m in enumerate(("dca", "pi")))
    )
    assert applied(text) == {"method": "dca", "target_length": "4k"}
    assert "No method works on nih_packed_8k" in text and "clearly behind pi on nih_packed_2k" in text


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
    text = said(*measured(task, *labels.split()))
    assert "nothing is recommended" in text and not applied(text)


def test_a_method_that_finds_needles_is_recommended_over_one_that_only_writes_well():
    assert applied(said(*measured("nih_packed_24k", "rope", "pi", "dca")))["method"] == "dca"
    text = said(with_exact(packed_run("pi", 0.3), 0), with_exact(packed_run("yarn", 0.25), 12))
    assert applied(text)["method"] == "yarn" and "higher recall of pi" in text
    assert applied(said(with_exact(packed_run("pi", 0.9), 0)))  # far over what small words earn


@pytest.mark.parametrize("recall", [1.0, 0.7])
@pytest.mark.parametrize(("likelihoods", "chosen"), [((0.5, 0.9), "yarn"), ((0.9, 0.5), "dca")])
def test_likelihood_breaks_a_tie(recall, likelihoods, chosen):
    text = said(*(packed_run(m, recall, own) for m, own in zip(("dca", "yarn"), likelihoods, strict=True)))
    assert applied(text)["method"] == chosen
    assert "cannot be told" in text and ("too easy" in text) == (recall == 1)


def test_no_method_is_recommended_over_an_unscaled_model_that_does_as_well():
    text = said(*(packed_run(method, 1) for method in ("dynamic_ntk", "rope", "yarn")))
    assert "needs no method" in text and not applied(text)


@pytest.mark.parametrize(
    ("rope", "haystacks", "recommended"), [(0.79, 6, False), (0.8, 6, False), (0.2, 5, False), (0.2, 6, True)]
)
def test_a_method_is_recommended_only_if_it_clearly_beats_the_unscaled_model(rope, haystacks, recommended):
    scores = {"rope": (rope, 0.5), "yarn": (0.8, 0.9), "dynamic_ntk": (0.5, 0.5)}
    text = said(*(packed_run(method, *own, haystacks=haystacks) for method, own in scores.items()))
    assert bool(applied(text)) == recommended != ("nothing is recommended" in text)


def test_dope_meets_its_own_base_and_no_other():
    runs = [packed_run(recall=0.2), packed_run("dope_all", 0.6, settings={"base": "yarn"})]
    assert "not scored beside its base" in said(*runs, packed_run("yarn", settings={"logit_scale": 1.3}))
    assert "a clear loss for dope_all (on yarn) (-0.300)" in said(*runs, packed_run("yarn", 0.9))


@pytest.mark.parametrize("control", [0.9, 0.5])
def test_a_gain_that_random_heads_give_too_is_said_to(control):
    text = said(
        packed_run(),
        packed_run("dope_all", 0.9, settings={"num_heads": 1}, **HEADS),
        packed_run("dope_all", control, settings={"num_heads": 1, "order": "random"}, **HEADS),
    )
    assert "a clear gain" in text and ("does not clearly beat random heads" in text) == (control == 0.9)


def test_harm_on_short_prompts_and_a_weak_skill_of_the_winner_are_named():
    short = [
        mixed_run(method, length=2048, settings={"target_length": 16384}, copy=1.0, lookup=lookup)
        for method, lookup in (("dynamic_ntk", 0.4), ("dca", 1.0))
    ]
    long = [mixed_run("dynamic_ntk"), mixed_run("dca", copy=1.0, lookup=0.1)]
    text = said(mixed_run("rope", length=2048, copy=1.0, lookup=1.0), *short, *long)
    assert "a clear loss for dynamic_ntk (T=16k) (-0.300)" in text and "dca (T=16k)" not in text
    assert "dca is clearly behind dynamic_ntk in lookup" in text


def test_the_apply_line_parses_back_to_the_winner():
    settings = {"base": "yarn", "entropy": 8, "num_heads": 2, "train_length": 256, "bands": "high"}
    winner = packed_run("dope_parts", 0.9, settings=settings | {"logit_scale": 1.3}, heads=("L3H1", "L0H2"))
    expected = {"method": "dope_parts", "base": "yarn", "bands": "high", "heads": "L3H1+L0H2"}
    expected |= {"logit_scale": 1.3, "train_length": 256, "target_length": 2048}
    assert Settings.parse(applied(said(winner, packed_run()))) == Settings.parse(expected)


def extension(found, default):
    runs = [
        replace(
            mixed_run("dca", copy=found, lookup=found, settings={"logit_scale": 1.3}), notes={"tuned": "so"}
        ),
        replace(mixed_run("dca", copy=default, lookup=default), notes={"default": "so"}),
    ]
    return weigh([*runs, mixed_run("rope", length=8192, copy=0.9)], 16384)


def test_a_search_claims_only_the_gain_that_the_test_shows():
    found = extension(0.9, 0.4)
    assert found.chosen.label == "dca (logit_scale=1.3)"
    card = model_card(found, with_code=True)
    assert "is a clear gain: +0.500" in card and "no clear change for latest" in card
    assert (
        "the unscaled model has score 0.70" in card and "trust_remote_code=True" in card and "| dca " in card
    )
    assert "clear gain" not in " ".join(extension(0.5, 0.5).sentences)


def test_a_search_that_tests_below_the_default_gives_way_to_it():
    assert extension(0.3, 0.7).chosen.label == "dca"


def test_a_search_says_so_if_nothing_works():
    assert extension(0, 0).sentences[0].startswith("Nothing that was tried works at 16k.")


@pytest.mark.parametrize("inert", [True, False])
def test_tokens_that_are_no_sinks_give_no_verdict_on_sinks(inert):
    text = said(packed_run("pi"), packed_run("pi", noisy=True, sinks={"token": "<s>", "inert": inert}))
    assert ("has no sink" in text) == inert != ("no clear change for pi" in text)
