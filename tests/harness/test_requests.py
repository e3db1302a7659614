"""The target length of a request, and what the model refuses."""

import copy
import logging

import lm_eval
import pytest
import torch
from lm_eval.api.instance import Instance

from dope_bench import DopeLM
from dope_bench.errors import DopeError
from tests.harness.tools import STORY, generations, our_tasks, request, tiny_lm
from tests.tiny import tiny_config, tiny_model, tiny_tokenizer


def targets(lm, requests):
    lm.generate_until(requests)
    return lm.get_model_info()["dope"]["targets"]["task"]


def test_where_the_target_length_comes_from():
    doc = {"context_length": 700}
    assert targets(tiny_lm(method="pi", target_length="1k"), generations(doc=doc)) == [1024]
    assert targets(tiny_lm(method="pi"), generations(doc=doc)) == [700]
    assert targets(tiny_lm(method="pi"), generations(["One", STORY * 7])) == [256, 512]
    assert targets(tiny_lm(method="pi", train_length=10), generations(["O"], max_gen_toks=9)) == [20]


def test_the_choices_of_one_question_share_a_target_length():
    context = "~" * 252  # With the BOS, 253 tokens of 256.
    for doc in ({}, {"question": "?"}):
        lm, fixed = tiny_lm(method="pi"), tiny_lm(method="pi", target_length=512)
        choices = [request(context, choice, doc=doc) for choice in ("!", "!" * 9)]
        assert lm.loglikelihood(choices) == fixed.loglikelihood(choices)
        assert lm.get_model_info()["dope"]["alpha"] == {"task": [2]}
    contexts = [request(text, "!", doc={"question": "?"}) for text in ("~", context * 2)]
    other = Instance("loglikelihood", {"question": "?"}, ("~", "!"), 0, ("task", 1, 1))
    assert lm.loglikelihood([*contexts, other]) == [
        *fixed.loglikelihood(contexts),
        *tiny_lm(method="rope").loglikelihood([other]),
    ]


@pytest.mark.parametrize(
    ("stated", "prompt", "target"),
    [(1024, 600, 1024), (1024, 1000, 1024), (1024, 1040, 1024), (64, 600, 768)],
    ids=["well under", "just under", "a chat template over", "not a context length"],
)
def test_rulers_max_length_is_the_target(stated, prompt, target):
    requests = generations(["~" * prompt], doc={"max_length": stated}, max_gen_toks=1)
    assert targets(tiny_lm(method="pi"), requests) == [target]


@pytest.mark.parametrize("text", ["One thing.", "<s>One thing."])
def test_a_rolling_likelihood_has_one_bos(text):
    lm = tiny_lm(method="rope")
    ids = torch.tensor([lm.tokenizer.encode("One thing.")])
    assert ids[0].tolist().count(lm.tokenizer.bos_token_id) == 1
    wanted = -lm.model(ids, labels=ids).loss.item() * (ids.shape[1] - 1)
    assert lm.loglikelihood_rolling([request(text)]) == [pytest.approx(wanted, rel=1e-5)]


def test_a_16k_request_is_the_same_before_and_after_a_64k_one(own_cache):
    lm = tiny_lm(config={"max_position_embeddings": 8192}, calibration=own_cache, calibration_length=200)
    short, long = (generations(doc={"context_length": n}, task=str(n)) for n in (16384, 65536))
    before, between = lm.generate_until(short), lm.generate_until(long)
    assert lm.generate_until(short) == before != between
    assert lm.generate_until(long + short) == between + before
    assert lm.get_model_info()["dope"]["alpha"] == {"16384": [2], "65536": [8]}


def test_no_noise_is_by_all_and_no_heads_is_the_base():
    def replies(**arguments):
        return tiny_lm(target_length=512, **arguments).generate_until(generations(["One", "Two"]))

    noiseless, masked = replies(method="dope_gaussian", sigma=0, heads="L0H1"), replies(heads="L0H1")
    assert noiseless == masked != replies(quantile=0) == replies(num_heads=0) == replies(method="dynamic_ntk")


def test_a_model_object_is_left_as_it_was_found(own_cache):
    model = tiny_model(attention_dropout=0.5, tie_word_embeddings=True).train()
    model.lm_head.weight = torch.nn.Parameter(model.lm_head.weight.detach() * 2)
    model.model.norm.eval()

    def state():
        return [(name, set(vars(m)), m.training, len(m._forward_hooks)) for name, m in model.named_modules()]

    before, weights, config = state(), copy.deepcopy(model.state_dict()), copy.deepcopy(vars(model.config))
    lm = DopeLM(model, tokenizer=tiny_tokenizer(), method="dope_gaussian", calibration=own_cache)
    assert lm.generate_until(generations()) == lm.generate_until(generations())
    lm.loglikelihood([request("One", " two")])
    assert (state(), vars(model.config)) == (before, config)
    torch.testing.assert_close(model.state_dict(), weights, atol=0, rtol=0)
    model(torch.tensor([[3, 4]])).logits.sum().backward()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"metod": "pi"}, "'metod'.*Did you mean 'method'"),
        ({"math_dir": "x"}, "task option.*--metadata"),
        ({"truncation": True}, "never truncates"),
        ({"tp_plan": "auto"}, "parallelize=True"),
        ({"dtype": "bf16"}, "bfloat16"),
        ({"device": "cuda:99"}, "no device 'cuda:99'"),
        ({"batch_size": "many"}, "batch_size"),
        ({"draft_tokens": -1}, "draft_tokens=-1 is not valid"),
        ({"add_bos_token": "maybe"}, "add_bos_token"),
        ({"load_check": "off"}, "strict, warn"),
    ],
    ids=str,
)
def test_bad_arguments_name_the_cause(tiny_llama_dir, arguments, message):
    with pytest.raises(DopeError, match=message):
        DopeLM(tiny_llama_dir, **arguments)


@pytest.mark.parametrize(
    ("family", "arguments", "message"),
    [
        ("GPT2Config", {}, "no RoPE"),
        ("llama", {"heads": "L9H0"}, "range"),
        ("llama", {"ordr": "asc"}, "order"),
    ],
)
def test_refusals_come_before_the_weights_are_read(tmp_path, family, arguments, message):
    tiny_config(family).save_pretrained(tmp_path)
    with pytest.raises(DopeError, match=message):
        DopeLM(tmp_path, **arguments)


def test_configuration_overrides_pass_through_as_with_hf(tiny_llama_dir):
    assert DopeLM(tiny_llama_dir, max_position_embeddings=99, attn_implementation="eager").max_length == 99


def test_arguments_without_effect_are_never_dropped_in_silence(caplog):
    with caplog.at_level(logging.WARNING):
        tiny_lm(method="pi", sigma=2)
    assert "does not use: sigma" in caplog.text
    with pytest.raises(DopeError, match="dtype cannot apply to a model object"):
        tiny_lm(dtype="bfloat16")


@pytest.mark.parametrize(
    ("arguments", "gen_kwargs", "message"),
    [
        ({"target_length": 20}, {}, r"never truncated. Give target_length=\d+"),
        ({"max_length": 20}, {}, r"never truncated.*max_length=\d+"),
        ({}, {"temprature": 1}, "Did you mean 'temperature'"),
        ({}, {"repetition_penalty": 0}, "repetition_penalty=0 is not valid"),
        ({}, {"bad_words_ids": [3, 4]}, "bad_words_ids=3 is not valid"),
        ({}, {"temperature": 1, "top_p": 2}, "top_p=2 is not valid"),
        ({}, {"num_beams": 2}, "no beam search"),
        ({}, {"do_sample": True}, "temperature"),
    ],
)
def test_bad_requests(arguments, gen_kwargs, message):
    with pytest.raises(DopeError, match=message):
        tiny_lm(**arguments).generate_until(generations(**gen_kwargs))


def test_prompts_sized_with_another_tokenizer_are_refused(own_cache):
    options = {"haystack": own_cache, "tokenizer": tiny_tokenizer().train_new_from_iterator([STORY], 300)}
    with pytest.raises(DopeError, match="another tokenizer"):
        lm_eval.simple_evaluate(
            tiny_lm(), tasks=["nih_original_1k"], limit=1, task_manager=our_tasks(options)
        )


@pytest.mark.parametrize("chat", [False, True])
def test_the_engine_gets_one_leading_bos_and_exactly_the_sinks(own_cache, chat):
    lm, prompts = tiny_lm(method="rope"), []
    generate = lm.engine.serve
    lm.engine.serve = lambda m, rs, done: (
        prompts.extend(r.prompt.tolist() for r in rs),
        generate(m, rs, done),
    )
    manager = our_tasks({"haystack": own_cache, "tokenizer": lm.tokenizer})
    lm_eval.simple_evaluate(
        lm,
        tasks=["nih_noisy_1k"],
        limit=2,
        task_manager=manager,
        apply_chat_template=chat,
        gen_kwargs="max_gen_toks=2",
    )
    assert len(prompts) == 2
    for prompt in prompts:
        first, *sinks = [place for place, token in enumerate(prompt) if token == 0]
        assert first == 0
        assert sinks == list(range(sinks[0], sinks[0] + 4)) and sinks[0] > 1


def test_arguments_may_be_given_as_text(tiny_llama_dir):
    lm = DopeLM(tiny_llama_dir, add_bos_token="false", prefill_chunk="1k", batch_size="auto:4")
    assert lm.tok_encode("One") == lm.tokenizer.encode("One", add_special_tokens=False)
    assert lm.get_model_info()["dope"]["prefill_chunk"] == 1024


def test_an_empty_text_has_a_rolling_likelihood_of_zero():
    assert tiny_lm(method="rope").loglikelihood_rolling([request("")]) == [0]
