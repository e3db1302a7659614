"""`dope-bench inspect`, against attention weights and activations from stock transformers."""

import json

import numpy as np
import pytest
import torch
from matplotlib.image import imread
from torch.utils._python_dispatch import TorchDispatchMode

from dope_bench.cli import main
from dope_bench.diagnostics.findings import Probe, find_regions, investigate
from dope_bench.engine.engine import Engine
from dope_bench.engine.scheduler import Limits
from dope_bench.errors import DopeError
from dope_bench.harness.lm import DopeLM
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings
from dope_bench.prompts.manyshot import ManyShotPrompts
from dope_bench.prompts.nih import NeedlePrompts
from dope_bench.prompts.options import Options
from dope_bench.prompts.tokens import Tokens
from tests.tiny import save_tiny, tiny_model, tiny_tokenizer

IDS = torch.randint(3, 500, (70,), generator=torch.Generator().manual_seed(0)).tolist()

BLINKERS = """
from dope_bench import Region, Scaling, register_method

@register_method("blinkers")
class Blinkers(Scaling):
    def regions(self, train_length, target_length):
        return [Region(0, 20)]
"""


def write_haystack(folder):
    (path := folder / "haystack.txt").write_text(" ".join(f"People like {n} things." for n in range(900)))
    return path


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DOPE_BENCH_CACHE", str(tmp_path / "cache"))


def stock_weights(model, ids, **inputs):
    """[layers, H, N], of the last query."""
    model.set_attn_implementation("eager")
    with torch.no_grad():
        attentions = model(torch.tensor([ids]), output_attentions=True, **inputs).attentions
    return torch.stack([layer[0, :, -1] for layer in attentions])


def our_weights(model, train_length=256, **arguments):
    settings = Settings.parse(arguments)
    method = Method.base(settings, train_length, 256)
    method = method.denoising(settings, settings.heads) if settings.is_dope else method
    weights = Probe(Engine(model, Limits(prefill_chunk=16))).attention(method, IDS)
    return weights[weights.isfinite().all(-1).all(-1)]


def needle_prompt(folder, length=448):
    builder = NeedlePrompts(
        Tokens(tiny_tokenizer()), Options(haystack=str(write_haystack(folder))), length, True
    )
    return builder.documents[5], builder.prompt(builder.documents[5])


@pytest.mark.parametrize("family", ["gemma3", "gemma2", "qwen3_5"])
def test_the_last_querys_attention_is_stock_transformers(family):
    model = tiny_model(family)
    torch.testing.assert_close(
        our_weights(model, method="rope"), stock_weights(model, IDS), atol=1e-4, rtol=0
    )


def test_after_by_all_it_is_that_of_a_model_with_those_queries_zeroed():
    ours, zeroed = our_weights(tiny_model(), method="dope_all", heads="L0H1"), tiny_model()
    zeroed.model.layers[0].self_attn.q_proj.weight.data[16:32] = 0
    torch.testing.assert_close(ours, stock_weights(zeroed, IDS), atol=1e-4, rtol=0)


def test_a_head_with_keys_of_its_own_is_read_from_them():
    model = tiny_model()
    ours, rotated = our_weights(model, method="dope_nope", heads="L0H1")[0], stock_weights(model, IDS)[0]
    rotated[1] = stock_weights(model, IDS, position_ids=torch.zeros(1, 70, dtype=torch.long))[0, 1]
    torch.testing.assert_close(ours, rotated, atol=1e-4, rtol=0)


def test_far_keys_are_seen_where_the_method_puts_them():
    model, j = tiny_model(), torch.arange(70)
    distances = torch.where(69 - j < 8, 69 - j, 69 // 4 + 8 - 2 - j // 4)
    expected = stock_weights(
        model, IDS, position_ids=(69 - distances)[None], attention_mask=torch.ones(1, 70)
    )
    ours = our_weights(model, method="self_extend", window=8, group_size=4)
    torch.testing.assert_close(ours[0], expected[0], atol=1e-4, rtol=0)


def test_regions_hold_the_needle_and_the_planted_sinks(tmp_path):
    tokenizer, (doc, prompt) = tiny_tokenizer(), needle_prompt(tmp_path)
    ids, spans = tokenizer.encode(prompt), find_regions(prompt, doc, tokenizer.encode, Tokens(tokenizer))
    needle = tokenizer.decode(ids[slice(*spans["needle"])])
    assert doc["answer"] in needle
    assert needle.count(".") == 1
    assert ids[slice(*spans["planted sinks"])] == [tokenizer.bos_token_id] * 4
    assert (spans["sink"], spans["recent"]) == ((0, 4), (len(ids) - 32, len(ids)))


def test_a_many_shot_needle_is_the_worked_problem():
    tokenizer = tiny_tokenizer()
    builder = ManyShotPrompts(Tokens(tokenizer), Options(), 3072, "synth", "needle")
    prompt = builder.prompt(doc := builder.documents[3])
    span = find_regions(prompt, doc, tokenizer.encode, Tokens(tokenizer))["needle"]
    needle = tokenizer.decode(tokenizer.encode(prompt)[slice(*span)])
    assert needle.startswith(f"Problem: {doc['question']}\nSolution:")
    assert needle.count("Problem:") == 1


def test_similarity_and_shares_match_stored_activations(tmp_path):
    model, (doc, prompt), stored = tiny_model(max_position_embeddings=512), needle_prompt(tmp_path), []
    lm = DopeLM(model, tokenizer=tiny_tokenizer(), criterion="pre_ntk_key", num_heads=1, prefill_chunk=100)
    found = investigate(lm, "task", doc, prompt, [(1, 2)])
    model.model.layers[1].self_attn.k_proj.register_forward_hook(lambda _, __, output: stored.append(output))
    weights = stock_weights(model, lm.tok_encode(prompt))

    keys = stored[0][0, :, 16:32].double().numpy()
    cosines = keys @ np.linalg.svd(keys)[2].T / np.linalg.norm(keys, axis=1, keepdims=True)
    np.testing.assert_allclose(found.similarity[1, 2], abs(cosines), atol=1e-3)
    shares = found.record["attention"]["before"]
    np.testing.assert_allclose(
        shares["needle"], weights[..., slice(*found.record["regions"]["needle"])].sum(-1), atol=1e-4
    )
    np.testing.assert_allclose(np.sum(list(shares.values()), 0), 1, atol=1e-4)


@pytest.mark.parametrize(
    ("family", "scored", "attending", "width"),
    [("qwen3_5", [1, 2], [1, 2], 8), ("smollm3", [0, 1], [0, 1, 2], 16), ("gemma4", [0, 1, 2, 3], None, 8)],
)
def test_heads_that_do_not_rotate_have_no_score(tmp_path, family, scored, attending, width):
    lm, asked = DopeLM(tiny_model(family), tokenizer=tiny_tokenizer()), needle_prompt(tmp_path)
    found = json.loads(json.dumps(investigate(lm, "task", *asked, [(1, 2)]).record, allow_nan=False))
    assert [n for n, row in enumerate(found["scores"]) if None not in row] == scored
    shares = found["attention"]["after"]["rest"]
    assert [n for n, row in enumerate(shares) if None not in row] == (attending or scored)
    assert len(found["spectra"]["L1H2"]) == width
    if family == "smollm3":
        with pytest.raises(DopeError, match="L2H0 is in a layer without RoPE"):
            investigate(lm, "task", *asked, [(2, 0)])


def test_a_learned_sink_has_a_share_of_its_own(tmp_path):
    model, (doc, prompt) = tiny_model("gpt_oss"), needle_prompt(tmp_path)
    lm = DopeLM(model, tokenizer=tiny_tokenizer(), base="rope")
    shares = investigate(lm, "task", doc, prompt).record["attention"]["before"]
    wanted = 1 - stock_weights(model, lm.tok_encode(prompt)).sum(-1)
    np.testing.assert_allclose(shares["learned sink"], wanted, atol=1e-4)
    assert wanted.max() > 0.01


def test_no_tensor_is_as_large_as_length_by_length(tmp_path):
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            self.size = max(self.size, result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    lm = DopeLM(tiny_model(), tokenizer=tiny_tokenizer(), num_heads=1)
    with Largest() as largest:
        found = investigate(lm, "task", *needle_prompt(tmp_path, 4096))
    assert found.record["tokens"] < largest.size < found.record["tokens"] ** 2 / 10


def inspect_words(folder, model, *flags, length=448):
    return [
        *("inspect", "--output", str(folder / "out"), "--model_args", f"pretrained={model}"),
        *("--metadata", f"length={length},haystack={write_haystack(folder)}", *flags),
    ]


def test_the_command_writes_scores_and_figures(tmp_path, tiny_llama_dir):
    flags = ["--model_args", "num_heads=3,order=desc", "--depth", "90", "--heads", "L1H0"]
    assert main(inspect_words(tmp_path, tiny_llama_dir, *flags)) == 0
    found = json.loads((tmp_path / "out" / "inspect.json").read_text())
    highest = np.argsort(found["scores"], axis=None)[::-1][:3]
    assert found["heads"] == [f"L{index // 4}H{index % 4}" for index in highest]
    largest = found["spectra"]["L1H0"][0]
    assert found["scores"][1][0] == pytest.approx(largest * np.log(largest))
    assert found["document"].endswith("/89")
    uniform = found["attention"]["after"]["sink"][highest[0] // 4][highest[0] % 4]
    assert uniform == pytest.approx(4 / found["tokens"], rel=1e-3)
    pictures = {path.name: imread(path) for path in (tmp_path / "out").glob("*.png")}
    assert pictures.keys() == {"entropy.png", "attention.png", "head-L1H0.png"}
    assert all(picture[..., :3].std() > 0.05 for picture in pictures.values())


@pytest.mark.slow
def test_the_command_takes_a_plug_in_a_packed_task_and_a_model_with_a_state(tmp_path):
    (plugin := tmp_path / "near.py").write_text(BLINKERS)
    flags = ["--model_args", f"plugin={plugin},base=blinkers,num_heads=1", "--heads", "L1H0"]
    flags += ["--task", "nih_packed_noisy_1k", "--metadata", "depths=3,haystacks=1"]
    assert main(inspect_words(tmp_path, save_tiny(tmp_path / "model", "qwen3_5"), *flags, length=1200)) == 0
    found = json.loads((tmp_path / "out" / "inspect.json").read_text())
    assert found["attention"]["before"]["recent"][1] == pytest.approx([1] * 4)
    assert 0.2 < found["regions"]["needle"][0] / found["tokens"] < 0.7
    assert found["regions"]["planted sinks"][0] == found["regions"]["needle"][1]
    assert list(found["plugins"]) == ["blinkers"]
    assert (found["sinks"]["token"], found["sinks"]["inert"]) == ("<s>", True)  # random weights have none


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--model_args method=yarn", "give base=yarn"),
        ("--heads L0H1+L7H0", "L7H0 is out of range"),
        ("--task micl_synth_4k", "one task"),
        ("--depth 120", "percent"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(tmp_path, tiny_llama_dir, capsys, flags, cause):
    assert main(inspect_words(tmp_path, tiny_llama_dir, *flags.split())) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
