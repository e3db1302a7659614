"""From a suite to rows and jobs, with no model."""

from collections import Counter

import pytest

from dope_bench.assets import chosen_model
from dope_bench.errors import DopeError
from dope_bench.methods.settings import Settings
from dope_bench.suites.document import TaskOptions
from tests.suites.support import PAIR, names, suite_of


def settings_of(suite):
    return [call.row.settings for call in suite.calls]


def test_a_grid_gives_each_distinct_row_once_and_one_control_for_each_count(tmp_path):
    suite = suite_of(
        tmp_path, PAIR + "methods:\n- {method: [pi, dope_all], num_heads: [1, 3], entropy: [1, full]}"
    )
    assert settings_of(suite) == [
        Settings(method="pi"),
        *(Settings(num_heads=count, entropy=entropy) for count in (1, 3) for entropy in (1, "full")),
        *(Settings(num_heads=count, order="random") for count in (1, 3)),
    ]


def test_a_control_keeps_the_denoiser_and_the_number_of_heads(tmp_path):
    suite = suite_of(
        tmp_path, PAIR + "methods:\n- {method: dope_gaussian, base: pi, sigma: 2, heads: L0H1+L1H0}"
    )
    assert settings_of(suite)[1] == Settings.parse(
        {"method": "dope_gaussian", "base": "pi", "sigma": 2, "num_heads": 2, "order": "random"}
    )


@pytest.mark.parametrize(
    ("text", "overrides", "controls"),
    [
        ("methods: [dope_all, dope_parts]", {}, ["dope_all", "dope_parts"]),
        ("methods: [dope_all, dope_parts]", {"control": False}, []),
        ("methods: [dope_all, {method: dope_parts, control: false}]", {}, ["dope_all"]),
        ("control: false\nmethods: [dope_all, {method: dope_parts, control: true}]", {}, ["dope_parts"]),
        ("methods: [dope_all, {order: random}]", {}, ["dope_all"]),
        ("methods: [{noise_seed: [1, 2, 3]}]", {}, ["dope_all"] * 3),
    ],
)
def test_controls_can_be_limited(tmp_path, text, overrides, controls):
    suite = suite_of(tmp_path, PAIR + text, **overrides)
    assert [settings.method for settings in settings_of(suite) if settings.order == "random"] == controls


@pytest.mark.parametrize(
    ("winner", "seeds"), [("dope_all", [1, 2, 3]), ("dope_parts", [1, 2, 3]), ("dope_gaussian", [42])]
)
def test_a_races_winner_gets_every_draw_of_heads_unless_the_seed_is_also_its_noise(tmp_path, winner, seeds):
    tune = "{prefills: 50, also_try: [dope_parts, dope_gaussian]}"
    item = f"{{num_heads: [1, 2], noise_seed: [1, 2, 3], tune: {tune}}}"
    [job] = suite_of(tmp_path, f"tasks: [nih_packed_1k]\nmethods: [{item}]").jobs
    best = next(row for row in (job.rows[0], *job.rows[0].variants) if row.settings.method == winner)
    controls = [row.settings for row in best.controls]
    assert [(own.method, own.order, own.noise_seed) for own in controls] == [
        (winner, "random", n) for n in seeds
    ]


def test_the_command_line_overrules_a_row_which_overrules_the_suite(tmp_path):
    text = (
        PAIR
        + "control: false\nmodel_args: {train_length: 64, entropy: 4}\n"
        + "methods: [pi, {entropy: 8, quantile: 0.5}]"
    )
    suite = suite_of(tmp_path, text, model_args={"num_heads": 2, "dtype": "float32"})
    assert settings_of(suite) == [
        Settings("pi", train_length=64),
        Settings(train_length=64, entropy=8, num_heads=2),
    ]
    assert suite.model_args == {"pretrained": chosen_model(), "dtype": "float32"}


def test_a_label_says_what_the_command_line_changed(tmp_path):
    text = PAIR + "methods: [{method: dope_all, num_heads: 2, label: ours}]"
    [call] = suite_of(tmp_path, text, model_args={"method": "pi", "target_length": 4096}).calls
    assert call.row.label == "ours (method=pi, target_length=4096)"
    assert call.row.settings == Settings("pi", target_length=4096)


def test_one_label_cannot_serve_two_methods(tmp_path):
    with pytest.raises(DopeError, match="both called 'x'"):
        suite_of(tmp_path, PAIR + "methods: [{method: pi, label: x}, {method: dca, label: x}]")


def test_task_options_come_from_suite_then_task_then_command_line(tmp_path):
    text = (
        "limit: 9\nmetadata: {data_seed: 1, sink_tokens: 1, depths: 1}\nmethods: [rope]\n"
        "tasks: [nih_noisy_1k, {task: nih_noisy_2k, limit: 5, metadata: {sink_tokens: 2, depths: 2}}]"
    )
    short, long = suite_of(tmp_path, text, options=TaskOptions(metadata={"depths": 3})).tasks.chosen
    assert (short.given.limit, short.given.metadata) == (9, {"data_seed": 1, "sink_tokens": 1, "depths": 3})
    assert (long.given.limit, long.given.metadata) == (5, {"data_seed": 1, "sink_tokens": 2, "depths": 3})


def test_tasks_that_share_prefixes_share_a_batch(tmp_path):
    suite = suite_of(
        tmp_path, "methods: [rope]\ntasks: [nih_noisy_4k, micl_synth_4k, nih_noisy_8k, nih_original_4k]"
    )
    assert list(map(names, suite.batches)) == [
        ("nih_noisy_4k", "nih_original_4k"),
        ("micl_synth_needle_4k", "micl_synth_skip_4k"),
        ("nih_noisy_8k",),
    ]


def test_a_row_with_its_own_tasks_is_never_moved_to_others(tmp_path):
    text = PAIR + "methods: [pi, {method: rope, tasks: [micl_synth_zeroshot]}]"
    suite = suite_of(tmp_path, text, tasks=("nih_noisy_8k",))
    assert [(call.row.label, names(call.batch)) for call in suite.calls] == [("pi", ("nih_noisy_8k",))]


@pytest.mark.parametrize("count", [3, 12])
def test_shards_cover_every_job_once(tmp_path, count):
    text = "tasks: [nih_noisy_1k, nih_noisy_2k]\n"
    text += "methods: [pi, {num_heads: [1, 2]}, {entropy: [1, 4], tune: true}]"
    whole = suite_of(tmp_path, text)
    shares = [suite_of(tmp_path, text, (index, count)) for index in range(1, count + 1)]

    def calls(suite):
        return Counter((call.row, str(call.batch)) for call in suite.calls)

    assert sum(map(calls, shares), Counter()) == calls(whole)
    assert len(whole.jobs) == 11
    assert sum(bool(share.jobs) for share in shares) == min(count, 11)
