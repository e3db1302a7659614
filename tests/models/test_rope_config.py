"""A scaling from a model card, in config.json or in the model arguments, keeps the checkpoint's base."""

import json

import pytest
import transformers

from dope_bench import DopeLM
from dope_bench.errors import DopeError
from tests.harness.tools import STORY, request
from tests.tiny import save_tiny, tiny_config, tiny_model, tiny_tokenizer

BASE = {"rope_type": "default", "rope_theta": 1e6}
CARD = {"type": "yarn", "factor": 4.0, "original_max_position_embeddings": 256}
YARN = BASE | CARD | {"rope_type": "yarn"}
SLIDING = {"sliding_attention": {"rope_type": "default", "rope_theta": 2e4}}


def saved(folder, family, parameters, **pasted):
    path = save_tiny(folder, family, rope_parameters=parameters) / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | pasted))
    return folder


def behaviour(folder, **arguments):
    lm = DopeLM(folder, method="rope", **arguments)
    return lm.loglikelihood([request(STORY, " yes")]), lm.model_id


@pytest.mark.parametrize(
    ("family", "shipped", "meant"),
    [
        ("qwen2", BASE | {"rope_type": "linear", "factor": 2.0}, YARN),
        ("GPTNeoXConfig", BASE | {"partial_rotary_factor": 0.5}, YARN | {"partial_rotary_factor": 0.5}),
        ("gemma3", SLIDING | {"full_attention": BASE}, SLIDING | {"full_attention": YARN}),
    ],
)
def test_a_cards_scaling_applies_on_the_stated_base(tmp_path, caplog, family, shipped, meant):
    wanted, plain = (
        behaviour(saved(tmp_path / "meant", family, meant)),
        saved(tmp_path / "a", family, shipped),
    )
    assert behaviour(plain, rope_scaling=CARD) == behaviour(plain, rope_parameters=CARD) == wanted
    assert behaviour(plain) != wanted and "config.json" not in caplog.text
    assert behaviour(saved(tmp_path / "pasted", family, shipped, rope_scaling=CARD)) == wanted
    assert "both rope_parameters and rope_scaling" in caplog.text


def test_replies_made_on_the_lost_base_are_not_reused(tmp_path):
    folder = saved(tmp_path, "qwen2", BASE, rope_scaling=CARD)
    misread = transformers.AutoModelForCausalLM.from_pretrained(folder)
    assert misread.config.rope_parameters["rope_theta"] == 1e4
    assert behaviour(misread, tokenizer=tiny_tokenizer())[1] != behaviour(folder)[1]


@pytest.mark.parametrize(
    ("arguments", "meant"),
    [
        ({"rope_theta": 5e5}, YARN | {"rope_theta": 5e5}),
        ({"rope_scaling": None}, BASE),
        ({"rope_scaling": '{"factor": 2.0}'}, YARN | {"factor": 2.0}),
        ({"rope_parameters": BASE | {"rope_theta": 300.0}}, BASE | {"rope_theta": 300.0}),
    ],
)
def test_arguments_change_what_they_name(tmp_path, arguments, meant):
    wanted = behaviour(saved(tmp_path / "meant", "llama", meant))
    assert behaviour(saved(tmp_path / "given", "llama", YARN), **arguments) == wanted


def test_a_text_model_inside_a_larger_one(tmp_path):
    vision = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    text = tiny_config("gemma3", rope_parameters=SLIDING | {"full_attention": BASE})
    config = transformers.Gemma3Config(text_config=text, vision_config=vision | {"image_size": 256})
    transformers.AutoModelForCausalLM.from_config(config).save_pretrained(tmp_path)

    def rule(**arguments):
        lm = DopeLM(tmp_path, tokenizer=tiny_tokenizer(), method="rope", **arguments)
        return lm.model.config.text_config.rope_parameters["full_attention"]

    assert rule(rope_scaling=CARD) == rule(text_config={"rope_scaling": CARD}) == YARN
    stated = json.loads((path := tmp_path / "config.json").read_text())
    path.write_text(json.dumps(stated | {"text_config": stated["text_config"] | {"rope_scaling": CARD}}))
    assert rule() == YARN
    path.write_text(json.dumps(stated | {"rope_scaling": CARD}))
    with pytest.raises(DopeError, match="model argument rope_scaling="):
        rule()
    path.write_text(json.dumps(stated | {"rope_scaling": {"rope_type": "linear", "factor": 2.0}}))
    with pytest.raises(DopeError, match="rope_scaling outside text_config"):
        rule()


def test_two_bases_are_refused_unless_they_agree(tmp_path, caplog):
    both = saved(tmp_path / "both", "qwen2", YARN, rope_theta=1e6, rope_scaling=CARD)
    assert behaviour(both) == behaviour(saved(tmp_path / "one", "qwen2", YARN))
    assert "config.json" not in caplog.text
    clash = saved(tmp_path / "clash", "qwen2", BASE, rope_theta=5e6)
    with pytest.raises(DopeError, match="1,000,000 in rope_parameters and 5,000,000 in its top level"):
        behaviour(clash)
    chosen = behaviour(saved(tmp_path / "chosen", "qwen2", BASE | {"rope_theta": 5e6}))
    assert behaviour(clash, rope_theta=5e6) == chosen


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rope_scaling": '{"type": "yarn"', '"factor": 4}': ""}, "as JSON"),
        ({"rope_scaling": {"type": "yran", "factor": 4.0}}, "Did you mean 'yarn'"),
        ({"rope_scaling": {"type": "linear"}}, "factor"),
        ({"rope_scaling": {"factor": 4.0}}, "without a type"),
        ({"rope_scaling": {"facter": 4.0}}, "without a type"),
        ({"rope_scaling": {"type": "linear", "factor": 0}}, "factor=0 is not valid"),
        ({"rope_parameters": {"full_attention": CARD}}, "one rule for all"),
        ({"rope_theta": "big"}, "rope_theta='big' is not valid"),
    ],
)
def test_bad_settings_get_one_line_before_the_weights_are_read(tmp_path, arguments, message):
    tiny_config().save_pretrained(tmp_path)
    with pytest.raises(DopeError, match=message) as error:
        DopeLM(tmp_path, **arguments)
    assert "\n" not in str(error.value)


def test_a_model_object_takes_no_rope_argument():
    with pytest.raises(DopeError, match="rope_theta cannot apply to a model object"):
        DopeLM(tiny_model(), tokenizer=tiny_tokenizer(), rope_theta=5e5)
