"""A plug-in reaches nothing but its own result, sees only real lengths, and is named when it fails."""

import textwrap

import pytest
import torch

from dope_bench import apply
from dope_bench.errors import DopeError
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings
from dope_bench.testing import check_method
from tests.harness.tools import STORY, generations, request, tiny_lm
from tests.tiny import tiny_model

HEADER = """import math, torch
from dataclasses import replace
from dope_bench import Mask, Region, Rewrite, Scaling, SelfExtend, Yarn, register_method
KEPT = {}
def reusing(x):
    return KEPT.setdefault(x.shape, torch.empty(x.shape)).copy_(x)
@register_method("mine")
"""
SCORED = [request(STORY, " yes", doc={"context_length": 512})]
HEADS = {"heads": "L0H1+L0H2+L1H0"}


@pytest.fixture
def plugin(tmp_path):
    def written(base, signature, *lines):
        body = textwrap.indent("\n".join(lines), " " * 8)
        (tmp_path / "mine.py").write_text(f"{HEADER}class Mine({base}):\n    def {signature}:\n{body}\n")
        return {"plugin": str(tmp_path / "mine.py"), "method": "mine"}

    return written


EMBEDDING = "Scaling", "embedding(self, rope, train_length, target_length)"
REGIONS = "Scaling", "regions(self, train_length, target_length)"
REMOVED = "Mask", "removed(self, rope)"
REWRITE = "Rewrite", "__call__(self, raw, rotated, site)"
FAR = "return [Region(0, 9, query={0}(lambda i: i / 2)), Region(9, None, query={0}(lambda i: i / 3))]"


@pytest.mark.parametrize(
    ("hook", "careless", "careful"),
    [
        (
            EMBEDDING,
            "rope.theta[:] /= 4; return rope",
            "return replace(rope, theta=rope.theta / 4)",
        ),
        (
            REMOVED,
            "return (rope.theta.mul_(2) < 0.1).repeat(2)",
            "return (rope.theta < 0.05).repeat(2)",
        ),
        (
            REWRITE,
            "return rotated * site.positions.add_(3).cos()[:, None, None]",
            "return rotated * (site.positions + 3).cos()[:, None, None]",
        ),
        (REWRITE, "site.heads.reverse(); site.heads.pop(); return raw", "return raw"),
        (REWRITE, "return rotated.add_(raw.mul_(2))", "return rotated + 2 * raw"),
        (REWRITE, "return reusing(rotated / 2)", "return rotated / 2"),
        (REGIONS, FAR.format("(lambda f: lambda i: reusing(f(i)))"), FAR.format("")),
    ],
)
def test_editing_or_keeping_a_tensor_changes_nothing_else(plugin, hook, careless, careful):
    own = {} if hook[0] == "Scaling" else HEADS | {"base": "self_extend"}
    wanted = tiny_lm(**plugin(*hook, careful), **own).loglikelihood(SCORED)
    lm = tiny_lm(method="pi")
    before, rope = lm.loglikelihood(SCORED), lm.model.model.rotary_emb.inv_freq.clone()
    lm.configure(**plugin(*hook, careless), **own)
    assert lm.loglikelihood(SCORED) == lm.loglikelihood(SCORED) == wanted != before
    lm.configure(method="pi")
    assert lm.loglikelihood(SCORED) == before
    assert torch.equal(lm.model.model.rotary_emb.inv_freq, rope)


def test_each_trial_before_loading_gets_frequencies_of_its_own(plugin):
    settings = Settings.parse(plugin(*EMBEDDING, "assert rope.theta.mul_(2)[0] == 2", "return rope"))
    assert Method.base(settings, 48, 96).key() == Method.base(settings, 48, 96).key()


GROUPED = (
    "w = train_length // 8",
    "g = math.ceil((target_length - w) / (train_length // 2 - w))",
    "return [Region(0, w), Region(w, None, lambda i: i // g + w - w // g, lambda j: j // g)]",
)


@pytest.mark.parametrize(("given", "lengths"), [({}, (256, 512)), ({"target_length": 512}, (512,))])
def test_hooks_get_only_lengths_that_a_request_can_have(plugin, given, lengths):
    lm = tiny_lm(**plugin(*REGIONS, f"assert target_length in {lengths}", *GROUPED), **given)
    assert lm.loglikelihood(SCORED) == tiny_lm(method="self_extend").loglikelihood(SCORED)
    assert lm.get_model_info()["dope"]["targets"] == {"task": [512]}


def test_a_region_is_tried_on_positions_within_the_target(plugin):
    table = plugin(*REGIONS, "return [Region(0, None, key=lambda j: torch.arange(target_length)[j])]")
    assert Method.base(Settings.parse(table), 48, 96).moves_keys


def test_the_check_tries_targets_inside_the_window(plugin):
    with pytest.raises(DopeError, match="target_length=6 and train_length=48.*ZeroDivisionError"):
        check_method(**plugin(*REGIONS, *GROUPED))
    check_method(**plugin(*REGIONS, *GROUPED[:2], "g = max(g, 1)", GROUPED[2]))
    by_batch = "return [Region(0, None, query=(lambda i: i - i.min()) if target_length <= 48 else None)]"
    with pytest.raises(AssertionError, match="from the dense ones"):
        check_method(**plugin(*REGIONS, by_batch))


@pytest.mark.parametrize(
    ("hook", "line", "message"),
    [
        (REWRITE, "return raw * (1 / (site.layer - 1))", "query of layer 1, line 10: ZeroDivisionError"),
        (REWRITE, "return raw / (site.side == 'query')", "key of layer 0.*NaN"),
        (REWRITE, "return raw / (len(raw) == 64)", "returned NaN"),
        (REWRITE, "return raw if len(raw) == 64 else raw[:0]", "must return a tensor of shape"),
        (REWRITE, "return raw * 1e30", "non-finite logits"),
        (REMOVED, "return torch.ones(64, dtype=torch.bool)", r"shape \[16\], not \[64\]"),
        (REMOVED, "return rope.theta.repeat(2)", "must return booleans"),
        (REGIONS, "return [Region(0, None, key=lambda j: j[:2])]", r"must map \[N\] to"),
        (EMBEDDING, "rope.theta[20] = 0; return rope", "line 10: IndexError"),
        (EMBEDDING, "return replace(rope, factor=math.nan)", "factor or position is NaN"),
        (EMBEDDING, "return replace(rope, factor=torch.ones(32))", r"each band.*\[8\], not \[32\]"),
        (EMBEDDING, "return rope.theta", "must return a Rope"),
        (REGIONS, "return [Region(0, None, key=lambda j: j / (j != 7))]", "position is NaN"),
    ],
)
def test_a_fault_is_one_line_that_names_the_plug_in(plugin, hook, line, message):
    with pytest.raises(DopeError, match=message) as error:
        tiny_lm(**plugin(*hook, line), **{} if hook[0] == "Scaling" else HEADS).generate_until(generations())
    assert "method=mine in mine.py" in str(error.value)
    assert "\n" not in str(error.value) and "float16" not in str(error.value)


def test_nan_in_the_middle_of_a_run_stops_apply_too(plugin):
    model, mine = tiny_model(), plugin(*REWRITE, "return raw / (len(raw) == 64)")
    with apply(model, **mine, **HEADS, target_length=512), pytest.raises(DopeError, match="returned NaN"):
        model.generate(torch.arange(3, 9)[None], max_new_tokens=2)


@pytest.mark.parametrize(
    ("base", "signature", "line", "message"),
    [
        ("Yarn", "frequencies(self, theta, *lengths)", "return theta / 2", "never called by its base"),
        ("SelfExtend", "__post_init__(self)", "raise ValueError('too wide')", "too wide"),
        ("Mask", "removed(self, rope): ...\n    def regions(self, *lengths)", "return []", "Split it in two"),
    ],
)
def test_no_hook_is_ignored_in_silence(plugin, base, signature, line, message):
    with pytest.raises(DopeError, match=message):
        Method.base(Settings.parse(plugin(base, signature, line)), 48, 96)


def test_an_overflow_in_calibration_names_the_base(plugin, tmp_path, monkeypatch):
    monkeypatch.setenv("DOPE_BENCH_CACHE", str(tmp_path))
    (tmp_path / "text.txt").write_text(STORY)
    given = plugin(*EMBEDDING, "return replace(rope, factor=1e30)") | {
        "method": "dope_all",
        "base": "mine",
    }
    with pytest.raises(DopeError, match="Calibration met.*what method=mine in mine.py returns.$"):
        tiny_lm(**given, calibration=tmp_path / "text.txt", target_length=64).resolve()


def test_a_models_own_nan_is_not_laid_on_the_plug_in(plugin):
    lm = tiny_lm(**plugin(*REWRITE, "return raw"), **HEADS)
    lm.model.model.layers[0].self_attn.q_proj.weight.data.fill_(torch.nan)
    with pytest.raises(DopeError, match="The model gave non-finite logits"):
        lm.loglikelihood(SCORED)


def test_a_plug_in_that_runs_out_of_memory_gets_smaller_passes(plugin):
    lines = (
        "if len(raw) != 64 and not KEPT:",  # It is tried on a sample of that size first.
        "    KEPT[0] = 1",
        "    raise torch.OutOfMemoryError",
        "return raw",
    )
    got = tiny_lm(**plugin(*REWRITE, *lines), **HEADS).generate_until(generations())
    assert got == tiny_lm(method="dope_nope", **HEADS).generate_until(generations())
