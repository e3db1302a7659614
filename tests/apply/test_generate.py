"""A model's own `generate` and `forward` under `apply`, against `--model dope` and the dense reference."""

import copy
from concurrent.futures import ThreadPoolExecutor

import peft
import pytest
import torch
import transformers
from torch.overrides import TorchFunctionMode

from dope_bench import DopeLM, apply
from dope_bench.engine import applied_cache as batch
from dope_bench.engine.scheduler import Limits
from dope_bench.methods.settings import DENOISERS
from tests.apply.tools import PAD, assert_follows, cache_of, generate, padded
from tests.engine.test_load_check import SWITCH, phi_3_5
from tests.engine.tools import decode, random_tokens, slow_unless
from tests.harness.tools import PROMPTS, STORY, generations
from tests.pinned.dense import MOVING, Dense
from tests.tiny import TRAITS, tiny_model, tiny_tokenizer

SIZES = {"train_length": 32, "target_length": 128}
FAR = SIZES | {"method": "self_extend"}
METHODS = [
    {"method": "yarn", "logit_scale": "logn"},
    *({"method": name} for name in MOVING),
    *({"method": name, "heads": "L1H0+L1H3"} for name in DENOISERS),
    {"method": "dope_gaussian", "base": "self_extend", "heads": "L1H2"},
]
DYNAMIC = {"rope_type": "dynamic", "rope_theta": 1e4, "factor": 2.0}
MODELS = {
    **{name: lambda name=name: tiny_model(name) for name in ("llama3", "gemma3", *TRAITS)},
    "longrope": phi_3_5,
    "dynamic": lambda: tiny_model(rope_parameters=DYNAMIC, max_position_embeddings=32),
    "idle_window": lambda: tiny_model("mistral", sliding_window=32, max_position_embeddings=32),
}
"""One for each trait and each rule of docs/models.md."""
ROWS = [random_tokens(seed, length) for seed, length in enumerate((70, SWITCH - 3, 1))]


def dense(model, target=128):
    return Dense(model, target, "self_extend", train_length=32).logits


@pytest.mark.parametrize(
    ("family", "methods"),
    [
        *((family, [METHODS[0], METHODS[-1]]) for family in MODELS),
        *(slow_unless(family == "gemma3", family, METHODS[1:-1]) for family in MODELS),
    ],
)
def test_every_method_gives_the_engines_replies_alone_and_in_a_padded_batch(family, methods):
    model = MODELS[family]()
    lm = DopeLM(model, tokenizer=tiny_tokenizer(), method="rope", draft_tokens=0)
    lm.engine.quiet = True
    stock = generate(copy.deepcopy(model), padded(ROWS[:1]), 1).logits[0][0]
    for settings in methods:
        lm.configure(**SIZES, **settings)
        replies, logits = decode(lm.engine, lm.resolve(), ROWS, [6] * len(ROWS))
        with apply(model, **SIZES, **settings):
            for count in (1, len(ROWS)):
                output = generate(model, padded(ROWS[:count]))
                assert output.sequences[:, -6:].tolist() == replies[:count], settings
                got = torch.stack(output.logits, 1)
                torch.testing.assert_close(got, torch.stack(logits[:count]), atol=1e-3, rtol=0)
        assert (stock - logits[0][0]).abs().max() > 0.01, "the method must change something"


def test_a_pipeline_under_calibrated_dope_writes_what_lm_eval_does(tmp_path, monkeypatch):
    monkeypatch.setenv("DOPE_BENCH_CACHE", str(tmp_path / "first"))
    (tmp_path / "text.txt").write_text(STORY)
    settings = SIZES | {"method": "dope_parts", "num_heads": 3, "calibration": str(tmp_path / "text.txt")}
    tokenizer = tiny_tokenizer()
    model = tiny_model(vocab_size=len(tokenizer))
    lm = DopeLM(model, tokenizer=tokenizer, **settings)
    wanted = lm.generate_until(generations(PROMPTS[:4]))
    monkeypatch.setenv("DOPE_BENCH_CACHE", str(tmp_path / "second"))
    pipeline = transformers.pipeline("text-generation", model, tokenizer=tokenizer, device="cpu")
    tokenizer.padding_side = "left"
    options = {"max_new_tokens": 12, "do_sample": False, "return_full_text": False, "batch_size": 2}
    with apply(pipeline.model, tokenizer=tokenizer, **settings) as applied:
        found = pipeline(PROMPTS[:4], clean_up_tokenization_spaces=False, **options)
    assert [reply["generated_text"] for [reply] in found] == wanted
    assert applied.heads == [f"L{layer}H{head}" for layer, head in lm.resolve().heads]
    assert apply(model, **applied.settings).settings == applied.settings


@pytest.mark.parametrize("family", ["llama", "gemma3"])
def test_long_rows_cross_chunks_and_outgrow_their_room(family, monkeypatch):
    monkeypatch.setattr(Limits, "prefill_chunk", 330)
    monkeypatch.setattr(batch, "_SPARE", 4)
    model, inputs = tiny_model(family), padded([random_tokens(0, 40), random_tokens(1, 650)])
    reference = Dense(model, 700, "self_extend", window=280, group_size=3).logits
    apply(model, method="self_extend", target_length=700, window=280, group_size=3)
    output = generate(model, inputs, 14)
    assert_follows(reference, output, inputs)
    [cache] = cache_of(output).values()
    groups = cache.batch.pool.tensors.items()
    sliding = [
        held for (n, _), (held, _) in groups if "sliding" in getattr(model.config, "layer_types", "ff")[n]
    ]
    assert all(held.shape[2] < 2 * 40 for held in sliding) and bool(sliding) == (family == "gemma3")


@pytest.mark.parametrize("family", ["llama", "gemma3"])
def test_a_cache_goes_from_turn_to_turn(family):
    model, first = tiny_model(family), padded(ROWS)
    reference = dense(model)
    apply(model, **FAR)
    with torch.inference_mode():
        said = generate(model, first)
    for lengths in ((30, 20, 25), (2, 5, 1)):
        turn = padded([random_tokens(7 + length, length) for length in lengths])
        # The second row ended three tokens early, and was then fed padding.
        ended = torch.tensor([[1] * 6, [1] * 3 + [0] * 3, [1] * 6])
        second = {
            "input_ids": torch.cat((said.sequences, turn["input_ids"]), 1),
            "attention_mask": torch.cat((first["attention_mask"], ended, turn["attention_mask"]), 1),
        }
        assert_follows(reference, generate(model, second, **copy.deepcopy(cache_of(said))), second)


@pytest.mark.parametrize("family", ["gemma3", "qwen3_5"])
@pytest.mark.parametrize(
    "options",
    [
        {"num_beams": 3, "num_return_sequences": 2},
        {"do_sample": True, "num_return_sequences": 2},
        {"prefill_chunk_size": 20},
        {"use_cache": False},
    ],
    ids=lambda options: next(iter(options)),
)
def test_ways_of_decoding_match_stock(family, options):
    model, inputs, outputs = tiny_model(family), padded(ROWS[:2]), []
    for applied in (False, True):
        if applied:
            apply(model, method="self_extend", group_size=1, window=9, target_length=128)  # It moves nothing.
        torch.manual_seed(0)
        outputs.append(generate(model, inputs, **options))
    assert torch.equal(*(output.sequences for output in outputs))
    torch.testing.assert_close(*(output.logits for output in outputs), atol=1e-3, rtol=0)


@pytest.mark.parametrize("family", ["llama", "gemma3"])
def test_drafts_that_fail_leave_no_trace(family):
    model, inputs = tiny_model(family), padded([[*ROWS[0][:30], *ROWS[0][:30]]])
    apply(model, **FAR)
    drafted = generate(model, inputs, 12, eos_token_id=1, prompt_lookup_num_tokens=4)
    assert torch.equal(drafted.sequences, generate(model, inputs, 12).sequences)


def greedy(reference, prompt, count):
    tokens = list(prompt)
    for _ in range(count):
        tokens.append(int(reference(tokens)[-1].argmax()))
    return tokens[len(prompt) :]


@pytest.mark.parametrize("eos", [False, True], ids=["at the target", "at an EOS"])
def test_each_row_ends_by_itself(eos):
    """The long row is fed padding far past the target length, while the short one goes on."""
    model, long, short = tiny_model(), random_tokens(0, 122).tolist(), random_tokens(1, 7).tolist()
    wanted = [greedy(dense(model), long, 1 if eos else 6), greedy(dense(model), short, 20)]
    assert wanted[0][0] not in wanted[1]
    apply(model, **FAR)
    output = generate(model, padded([long, short]), 20, eos_token_id=wanted[0][0] if eos else None)
    assert output.sequences[:, 122:].tolist() == [wanted[0] + [PAD] * (20 - len(wanted[0])), wanted[1]]


@pytest.mark.parametrize(
    "options",
    [{}, {"prompt_lookup_num_tokens": 10, "eos_token_id": 1}, {"num_beams": 2}, {"use_cache": False}],
    ids=str,
)
def test_a_reply_ends_at_the_target_length_as_at_max_length(options):
    model, prompt = tiny_model(), random_tokens(0, 122).tolist()
    prompt[40:43] = [*prompt[-2:], 9]  # What prompt lookup drafts from.
    inputs, given = padded([prompt]), {"method": "self_extend", "window": 8, "group_size": 4}
    with apply(model, **given, target_length=512):
        wanted = generate(model, inputs, 6, **options).sequences
    apply(model, **given, target_length=128)
    for count in (6, 50):
        assert torch.equal(generate(model, inputs, count, **options).sequences, wanted)
    assert wanted.shape == (1, 128)


def test_padding_and_embeddings_do_not_move_the_end():
    model, inputs = tiny_model(), padded([random_tokens(0, 140), random_tokens(1, 124)])
    ids, mask = (rows[1:] for rows in inputs.values())
    wanted = greedy(dense(model), random_tokens(1, 124).tolist(), 4)
    apply(model, **FAR)
    embedded = {"inputs_embeds": model.get_input_embeddings()(ids), "attention_mask": mask}
    assert generate(model, embedded, 50).sequences.tolist() == [wanted]
    assert (
        generate(model, {"input_ids": ids, "attention_mask": mask}, 50).sequences[0, 140:].tolist() == wanted
    )


@pytest.mark.parametrize("side", ["left", "right"])
def test_forward_gives_every_real_tokens_logits(side):
    model, inputs = tiny_model(), padded(ROWS, side)
    reference, real = dense(model), inputs["attention_mask"].bool()
    wanted = torch.cat([reference(row) for row in ROWS])
    apply(model, **FAR)
    embedded = model.get_input_embeddings()(inputs["input_ids"])
    for logits in (
        model(*inputs.values()).logits,
        model(inputs_embeds=embedded, attention_mask=inputs["attention_mask"], use_cache=False).logits,
        model.lm_head(model.model(**inputs).last_hidden_state),
    ):
        torch.testing.assert_close(logits[real], wanted, atol=5e-4, rtol=0)


def test_an_adapter_runs_under_the_method():
    config = peft.LoraConfig(r=2, target_modules=["q_proj"], init_lora_weights=False, task_type="CAUSAL_LM")
    model, inputs = peft.get_peft_model(tiny_model(), config).eval(), padded(ROWS)
    reference = dense(copy.deepcopy(model).merge_and_unload())
    with apply(model, **FAR):
        assert_follows(reference, generate(model, inputs), inputs)


def test_two_models_on_one_configuration_stream_their_own_methods_from_threads():
    first, inputs = tiny_model(), padded(ROWS[:1])
    second = copy.deepcopy(first, {id(first.config): first.config})
    references = dense(first), Dense(first, 128, "pi", train_length=32).logits
    apply(first, **FAR), apply(second, **SIZES, method="pi")
    tokenizer = tiny_tokenizer()
    streamers = [transformers.TextIteratorStreamer(tokenizer, True, timeout=60) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        models = zip([first, second] * 2, streamers, strict=True)
        jobs = [pool.submit(generate, model, inputs, 20, streamer=streamer) for model, streamer in models]
    for job, reference, streamer in zip(jobs, references * 2, streamers, strict=True):
        assert_follows(reference, job.result(), inputs)
        assert "".join(streamer) == tokenizer.decode(job.result().sequences[0, -20:])


class Tensors(TorchFunctionMode):
    """Counts the calls into torch, and notes the largest tensor that any makes."""

    calls = largest = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.calls += 1
        if isinstance(result, torch.Tensor):
            self.largest = max(self.largest, result.untyped_storage().nbytes())
        return result


def test_no_tensor_grows_with_the_square_of_the_length():
    model, length = tiny_model("gemma3"), 6000
    inputs = padded([random_tokens(0, length), random_tokens(1, 100)])
    apply(model, method="self_extend", target_length="8k")
    with Tensors() as seen:
        generate(model, inputs, 2)
    assert length * 64 < seen.largest < length**2 / 4


def test_a_decoding_step_makes_as_many_calls_for_many_rows_as_for_two():
    model, calls = tiny_model(), []
    apply(model, **FAR)
    for count in (2, 12):
        inputs = padded([random_tokens(row, 40 + row) for row in range(count)])
        cache = cache_of(generate(model, inputs, 1))
        with Tensors() as seen:
            model(torch.full((count, 1), PAD + 1), **cache)
        calls.append(seen.calls)
    assert calls[0] == calls[1]


@pytest.mark.slow
def test_the_publishers_model_finds_a_fact_past_the_length_that_it_is_said_to_have(published_model):
    tokenizer = transformers.AutoTokenizer.from_pretrained(published_model)
    model = transformers.AutoModelForCausalLM.from_pretrained(published_model, dtype=torch.float32)
    prompt = f"The code of the safe is 7391. {STORY * 4}The code of the safe is"
    settings = {"method": "self_extend", "train_length": 128, "target_length": 256, "group_size": 2}
    lm = DopeLM(model, tokenizer=tokenizer, **settings)
    [wanted] = lm.generate_until(generations([prompt], max_gen_toks=6))
    with apply(model, **settings):
        output = generate(model, tokenizer(prompt, return_tensors="pt"))
    assert tokenizer.decode(output.sequences[0, -6:]) == wanted and "7391" in wanted
