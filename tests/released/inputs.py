"""What the stored files were computed from. Changing anything here orphans them.

Nothing is drawn from a random generator, so every CPU and torch release builds the same bytes.
"""

import hashlib
import json
from pathlib import Path

import jsonlines
import numpy as np
from safetensors.numpy import save_file
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors

NEEDLES = {
    "test": {"kite": "red silk tail", "boat": "green oak hull"},
    "dev": {"lamp": "red oak shade"},
    "calibration": {"drum": "green silk rim"},
}
GOLDS = (93, 62, 75, 46)  # of the first synthetic problems
# The model speaks only in these pieces, so that its replies earn some marks. 0.1.0 read no <answer> tag.
SPEECH = [
    *(f" {word}" for word in ("red", "green", "silk", "oak", "tail", "hull", "shade")),
    *(f" <answer>{n}</answer>" for n in GOLDS),
    f" \\boxed{{{GOLDS[0]}}}",
]
CONFIG = {
    "architectures": ["LlamaForCausalLM"],
    "model_type": "llama",
    "dtype": "float32",
    "hidden_size": 32,
    "intermediate_size": 32,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "num_key_value_heads": 1,
    "head_dim": 16,
    "max_position_embeddings": 256,
    "rope_theta": 10000.0,
    "tie_word_embeddings": False,
    "bos_token_id": 0,
    "eos_token_id": 1,
}
FILES = {"needles": "needles.jsonl", "haystack": "haystack.txt"}
SUITE = {
    "format": 1,
    "model_args": {"pretrained": "model"},
    "device": "cpu",
    "limit": 4,
    "tune_limit": 2,
    "gen_kwargs": {"max_gen_toks": 4},
    "metadata": FILES | {"depths": [0, 100]},
    "tasks": [
        {"task": "nih_noisy_1k"},
        {"task": "micl_synth_skip_4k", "metadata": {"length": 2800}},
    ],
    "methods": [
        "rope",
        {"method": ["yarn", "dca"], "tasks": ["nih_noisy_1k"]},
        {"method": "dope_all", "num_heads": 1, "control": False},
        {"method": "dope_gaussian", "num_heads": [1, 2], "tune": True, "tasks": ["nih_noisy_1k"]},
    ],
}
# Packed tasks, plug-ins and races, which came with 0.2.0.
# 0.2.0 had these two names in dope_bench.methods.base and dope_bench.methods.registry.
PLUGIN = """
from dope_bench import Scaling, register_method


@register_method("halved")
class Halved(Scaling):
    def frequencies(self, theta, train_length, target_length):
        return theta / 2
"""
PACKED_SUITE = {
    "format": 1,
    "model_args": {"pretrained": "model"},
    "plugin": "halved.py",
    "device": "cpu",
    "gen_kwargs": {"max_gen_toks": 4},
    "metadata": {"haystack": FILES["haystack"], "depths": [0, 100], "haystacks": 2},
    "tasks": ["nih_packed_1k"],
    "methods": [
        {"method": ["self_extend", "halved"], "tasks": ["nih_packed_1k", "nih_packed_noisy_1k"]},
        {"method": "dope_all", "num_heads": [1, 2], "control": False, "tune": {"prefills": 8}},
    ],
}
# The mixed task, searches and exports, which are stored from 0.3.0 on.
MIXED_FILES = {"haystack": "long.txt", "depths": [0, 100]}
EXTEND = [
    *("extend", "model", "--length", "3k", "--methods", "yarn,self_extend", "--prefills", "8"),
    *("--haystacks", "1", "--device", "cpu", "--gen_kwargs", "max_gen_toks=4"),
    *("--metadata", json.dumps(MIXED_FILES), "--runs", "mixed", "--output", "extended"),
]
EXPORTS = {
    "plain": {"method": "dope_all", "base": "yarn", "heads": "L1H0", "target_length": 512},
    "with_code": {"method": "dope_nope", "base": "self_extend", "heads": "L0H1", "target_length": 512},
}
LM_EVAL = [
    *("--model", "dope", "--model_args", "pretrained=model,method=dope_parts,num_heads=2", "--device", "cpu"),
    *("--tasks", "nih_original_1k,micl_synth_zeroshot", "--limit", "2", "--gen_kwargs", "max_gen_toks=4"),
    *("--metadata", json.dumps(FILES), "--use_cache", "use_cache", "--log_samples"),
]
PAIRS = [("The ferry left at", " noon"), ("The ferry left at", " dusk")]


def write_inputs(folder):
    """The model, the suite, its needles and its haystack. Commands name them relative to `folder`."""
    folder = Path(folder)
    _write_model(folder / "model")
    (folder / "suite.yaml").write_text(json.dumps(SUITE))
    (folder / "packed.yaml").write_text(json.dumps(PACKED_SUITE))
    (folder / "halved.py").write_text(PLUGIN)
    (folder / FILES["haystack"]).write_text(" ".join(f"Ferry {n} crossed the bay." for n in range(60)))
    (folder / MIXED_FILES["haystack"]).write_text(" ".join(f"Tram {n} left the yard." for n in range(400)))
    with jsonlines.open(folder / FILES["needles"], "w") as file:
        file.write_all(
            {"id": name, "split": split, "answer": answer}
            | {"needle": f"The {name} has a {answer}.", "question": f"What has the {name}?"}
            for split, needles in NEEDLES.items()
            for name, answer in needles.items()
        )


def _write_model(folder):
    folder.mkdir()
    spoken = [piece.replace(" ", "Ġ") for piece in SPEECH]
    pieces = ["<s>", "</s>", *sorted(pre_tokenizers.ByteLevel.alphabet()), *spoken]
    tokenizer = Tokenizer(models.BPE({piece: index for index, piece in enumerate(pieces)}, []))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    tokenizer.add_special_tokens(pieces[:2])
    tokenizer.post_processor = processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", 0)])
    tokenizer.save(str(folder / "tokenizer.json"))
    special = {"tokenizer_class": "PreTrainedTokenizerFast", "bos_token": "<s>", "eos_token": "</s>"}
    (folder / "tokenizer_config.json").write_text(json.dumps(special))
    (folder / "config.json").write_text(json.dumps(CONFIG | {"vocab_size": len(pieces)}))

    width = CONFIG["hidden_size"]
    rows = {"model.embed_tokens": len(pieces), "lm_head": len(pieces)}
    norms = ["model.norm"]
    for layer in (f"model.layers.{n}" for n in range(CONFIG["num_hidden_layers"])):
        rows |= {f"{layer}.self_attn.{x}_proj": CONFIG["head_dim"] if x in "kv" else width for x in "qkvo"}
        rows |= {f"{layer}.mlp.{x}_proj": width for x in ("gate", "up", "down")}
        norms += [f"{layer}.input_layernorm", f"{layer}.post_attention_layernorm"]
    weights = {name: _matrix(name, count, width) for name, count in rows.items()}
    weights["lm_head"][: -len(spoken)] = 0
    weights |= {name: np.ones(width, np.float32) for name in norms}
    save_file({f"{name}.weight": value for name, value in weights.items()}, folder / "model.safetensors")


def _matrix(name, rows, columns):
    """Multiples of 1/256 from -0.5 to 0.5, which float32 holds exactly."""
    stream = hashlib.shake_128(name.encode()).digest(rows * columns)
    return np.frombuffer(stream, np.int8).reshape(rows, columns).astype(np.float32) / 256
