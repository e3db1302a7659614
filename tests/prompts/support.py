"""Small tokenizers of three kinds, and made-up data, for the prompt and task tests."""

import json
import random
from functools import cache

from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers
from transformers import PreTrainedTokenizerFast

from dope_bench.files import data_dir
from dope_bench.prompts import manyshot, nih
from dope_bench.prompts.options import Options
from dope_bench.prompts.tokens import Tokens

WORDS = "river stone people often carry small ideas toward distant towns while others wait and think".split()  # noqa: SIM905
TEMPLATE = (
    "{{ bos_token or '' }}{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content | trim }}<|im_end|>\n"
    "{% endfor %}{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)
STYLES = ("bytes", "pieces", "no_bos")


def prose(sentences, seed=0):
    rng = random.Random(seed)
    return " ".join(
        " ".join(rng.choices(WORDS, k=rng.randint(4, 12))).capitalize() + "." for _ in range(sentences)
    )


@cache
def tokenizer(style="bytes", size=900):
    """Like Llama 3's ("bytes"), Llama 2's ("pieces", with a space before every text) or Qwen's ("no_bos")."""
    core = Tokenizer(models.BPE())
    if style == "pieces":
        core.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="first")
        core.decoder = decoders.Metaspace(prepend_scheme="first")
        alphabet = ["\n", *map(chr, range(33, 127))]
    else:
        core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
        core.decoder = decoders.ByteLevel()
        alphabet = pre_tokenizers.ByteLevel.alphabet()
    special = ["<s>", "<|endoftext|>", "<|im_start|>", "<|im_end|>"]
    corpus = [
        prose(50),
        (data_dir() / "needles.jsonl").read_text(),
        *[nih.INSTRUCTION + "Question: Answer:"] * 9,
    ]
    trainer = trainers.BpeTrainer(
        vocab_size=size, special_tokens=special, initial_alphabet=alphabet, show_progress=False
    )
    core.train_from_iterator(corpus, trainer)
    if style != "no_bos":
        core.post_processor = processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", 0)])
    return PreTrainedTokenizerFast(
        tokenizer_object=core,
        bos_token=None if style == "no_bos" else "<s>",
        eos_token="<|im_end|>",
        chat_template=TEMPLATE,
    )


def count(text, style="bytes"):
    return len(tokenizer(style).encode(text, add_special_tokens=False))


def needle_prompts(length=1024, style="bytes", noisy=False, grid=False, **options):
    """(document, prompt) pairs."""
    return _pairs(nih.NeedlePrompts(Tokens(tokenizer(style)), Options.parse(options), length, noisy, grid))


def shot_prompts(mode, length=4096, kind="math", style="bytes", **options):
    return _pairs(
        manyshot.ManyShotPrompts(Tokens(tokenizer(style)), Options.parse(options), length, kind, mode)
    )


def _pairs(builder):
    return [(document, builder.prompt(document)) for document in builder.documents]


def math_rows(train=200, test=220):
    """Problems of uneven length, each with a mark of its own. The first test problem is in train too."""

    def row(split, n):
        problem = f"Find {split}#{n}; it’s ${n} + 1$.\n{prose(n % 3, n)}".strip()
        return {
            "problem": problem,
            "solution": f"{prose(1 + n % 5, n)} So $\\boxed{{{n + 1}}}$.",
            "level": "Level 1",
        }

    rows = {"train": [row("train", n) for n in range(train)], "test": [row("test", n) for n in range(test)]}
    rows["train"].append(rows["test"][0] | {"problem": rows["test"][0]["problem"].upper().replace(" ", "  ")})
    return rows


def write_lines(path, rows, encoding="utf-8", end="\n"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes("".join(json.dumps(row, ensure_ascii=False) + end for row in rows).encode(encoding))
    return path


def write_math(folder, rows=None, **form):
    for split, records in (rows or math_rows()).items():
        write_lines(folder / f"{split}.jsonl", records, **form)
    return folder
