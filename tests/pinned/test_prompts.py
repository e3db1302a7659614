"""Every byte that a task asks of a backend, and the documents and scores that go with it."""

import json
from pathlib import Path
from unittest.mock import patch

import lm_eval
import pytest
from lm_eval.api.model import LM
from lm_eval.tasks import TaskManager
from lm_eval.tasks._index import TaskIndex
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors
from transformers import AutoTokenizer, PreTrainedTokenizerFast

from dope_bench import DopeError
from tests.pinned.support import digest, without

WORDS = [
    *("river", "stone", "people", "often", "carry", "small", "ideas", "toward", "distant", "towns"),
    *("the", "and", "with", "of", "is", "was", "in", "at", "What", "The", "code", "answer"),
]
TEMPLATE = (
    "{{ bos_token or '' }}{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n"
    "{% endfor %}{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)
FIELDS = (
    *("id", "cluster", "context_length", "length", "depth", "question", "answer", "lead_in", "haystack"),
    *("continuation", "answer_tokens", "skill", "sink_token", "kind"),
)
TWO = {"haystacks": 2}
MATH = {"math_dir": "math"}
# name: task, documents, options
FAMILIES = {
    "original": ("nih_original_1k", None, {}),
    "noisy": ("nih_noisy_1k", 20, {}),
    "grid": ("nih_original_grid_24k", None, {"length": 1500, "depths": 2}),
    "noisy_grid": ("nih_noisy_grid_24k", 12, {"length": "2k", "depths": 2}),
    "packed": ("nih_packed_2k", None, TWO),
    "packed_noisy": ("nih_packed_noisy_2k", None, TWO),
    "mixed": ("nih_mixed_3k", None, TWO),
    "synth_skip": ("micl_synth_skip_4k", 6, {}),
    "synth_needle": ("micl_synth_needle_4k", 8, {}),
    "synth_zeroshot": ("micl_synth_zeroshot", None, {}),
    "math_skip": ("micl_math_skip_4k", 6, MATH),
    "math_needle": ("micl_math_needle_4k", 8, MATH),
    "math_zeroshot": ("micl_math_zeroshot", 20, MATH),
    "questions": ("own_questions", None, {"questions": "questions.jsonl"}),
}
OPTIONS = {
    "any_length": ("nih_original_1500", 10, {}),
    "length": ("nih_original_1k", 10, {"length": "2k"}),
    "depth_list": ("nih_original_1k", 6, {"depths": [0, 12.5, 100]}),
    "one_depth": ("nih_original_1k", None, {"depths": 1}),
    "needle_count": ("nih_original_1k", None, {"needle_count": 3, "depths": 2}),
    "dev": ("nih_noisy_1k", None, {"split": "dev", "depths": 1}),
    "seed": ("nih_original_1k", 10, {"data_seed": 3}),
    "quoted_numbers": ("nih_noisy_1k", 4, {"data_seed": "3", "sink_tokens": "9", "length": "1200"}),
    "sinks": ("nih_noisy_1k", 10, {"sink_tokens": 16, "sink_token": "<|im_start|>"}),
    "no_bos": ("nih_noisy_1k", 10, {"tokenizer": "no_bos"}),
    "own_needles": ("nih_noisy_1k", None, {"needles": "needles.jsonl", "depths": 3}),
    "own_needles_dev": ("nih_original_1k", None, {"needles": "needles.jsonl", "split": "dev"}),
    "needle_table": ("nih_original_1k", None, {"needles": "needles.csv", "depths": 2}),
    "short_haystack": ("nih_original_2k", 10, {"haystack": "haystack.txt"}),
    "haystack_folder": ("nih_original_1k", 10, {"haystack": "encodings"}),
    "haystack_json": ("nih_original_1k", 10, {"haystack": "prose.jsonl"}),
    "packed_dev": ("nih_packed_1k", None, TWO | {"split": "dev", "data_seed": 1, "depths": 3}),
    "packed_no_likelihood": ("nih_packed_2k", 10, {"likelihood": False}),
    "packed_quoted_false": ("nih_packed_2k", 10, {"likelihood": "false"}),
    "packed_own_needles": ("nih_packed_1k", None, {"needles": "needles.jsonl", "depths": 2}),
    "mixed_dev": ("nih_mixed_2k", None, TWO | {"split": "dev", "data_seed": 2, "depths": 2}),
    "mixed_skills": ("nih_mixed_3k", None, {"haystacks": 1, "skills": "lookup+text_loss"}),
    "mixed_replies": ("nih_mixed_3k", 6, {"likelihood": False, "skills": ["copy", "latest"]}),
    "synth_group": ("micl_synth_3000", 2, {}),
    "synth_dev": ("micl_synth_needle_4k", 4, {"split": "dev", "data_seed": 1, "depths": [10, 90]}),
    "math_dev": ("micl_math_needle_4k", 4, MATH | {"split": "dev", "data_seed": 1, "length": 3000}),
    "questions_cut": ("own_questions", None, TWO | {"questions": "questions.jsonl", "length": "2k"}),
}
REFUSED = [
    {"lenght": 2000},
    {"length": 100},
    {"depths": [150]},
    {"split": "train"},
    {"needles": "missing.jsonl"},
]


def prose(sentences, start=0):
    def sentence(n):
        picks = bytes.fromhex(digest(n))
        return " ".join(WORDS[pick % 14] for pick in picks[1 : 5 + picks[0] % 8]).capitalize() + "."

    return " ".join(map(sentence, range(start, start + sentences)))


def write_tokenizer(folder, bos):
    """Byte-level BPE with one token for each of `WORDS`. It is not trained, so it never varies."""
    special = ["<s>", "<|endoftext|>", "<|im_start|>", "<|im_end|>"]
    merges = list(dict.fromkeys((f"Ġ{word[:n]}", word[n]) for word in WORDS for n in range(len(word))))
    pieces = [*special, *sorted(pre_tokenizers.ByteLevel.alphabet()), *map("".join, merges)]
    core = Tokenizer(models.BPE({piece: index for index, piece in enumerate(pieces)}, merges))
    core.pre_tokenizer, core.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    core.add_special_tokens(special)
    if bos:
        core.post_processor = processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", 0)])
    PreTrainedTokenizerFast(
        tokenizer_object=core, bos_token=bos, eos_token="<|im_end|>", chat_template=TEMPLATE
    ).save_pretrained(folder)


def write_lines(path, rows):
    Path(path).write_text("".join(json.dumps(row) + "\n" for row in rows))


@pytest.fixture(scope="module", autouse=True)
def files(workspace):
    write_tokenizer("with_bos", "<s>")
    write_tokenizer("no_bos", None)
    Path("prose.txt").write_text(prose(900))
    write_lines("prose.jsonl", ({"text": prose(40, 40 * n)} for n in range(5)))
    Path("encodings").mkdir()
    for n, encoding in enumerate(("utf-8-sig", "utf-16", "cp1252")):
        text = f"Mr. Dupré’s café, by J. Smith, has <s> on its door.\r\n\r\n{prose(12, 12 * n)}\r\n"
        Path("encodings", f"{n}.txt").write_bytes(text.encode(encoding))
    Path("needles.csv").write_text(
        "Needle;Question;Answer\nThe gate’s word is blue fox.;Which word?;blue fox\n"
    )
    write_lines(
        "questions.jsonl",
        (
            {"context": f"{prose(20 + n // 2, n // 2)}\nAda signed.", "input": f"Who signed page {n}?"}
            | {"answers": ["Ada Marsh", "Ms Marsh"] if n % 2 else 1900 + n}
            for n in range(6)
        ),
    )
    Path("math").mkdir()
    for split in ("train", "test"):
        rows = (
            {
                "problem": f"Find ${n} + 1$ ({split}).",
                "solution": f"{prose(1 + n % 5, n)} $\\boxed{{{n + 1}}}$.",
            }
            for n in range(220)
        )
        write_lines(f"math/{split}.jsonl", rows)


class Recorder(LM):
    """A backend that notes what it is asked. It answers every other question rightly."""

    tokenizer_name = "recorder"

    def __init__(self, tokenizer):
        super().__init__()
        self.render = AutoTokenizer.from_pretrained(tokenizer).apply_chat_template
        self.requests = []

    def apply_chat_template(self, messages, add_generation_prompt=True):
        ending = (
            {"add_generation_prompt": True} if add_generation_prompt else {"continue_final_message": True}
        )
        return self.render(messages, tokenize=False, **ending)

    def generate_until(self, requests):
        self.requests += requests
        return [self.reply(request.doc) if request.doc_id % 2 else " river" for request in requests]

    def reply(self, document):
        return f" {document['answer']}" if document["kind"] == "nih" else f"\\boxed{{{document['answer']}}}"

    def loglikelihood(self, requests):
        self.requests += requests
        return [(-1.0 - request.doc_id, False) for request in requests]

    def loglikelihood_rolling(self, requests):
        raise NotImplementedError


def task_manager(metadata):
    """Without lm-eval's own tasks, which take seconds to index."""
    build, theirs = TaskIndex.build, Path(lm_eval.__file__).parent

    def only_ours(paths, **options):
        return build([path for path in paths if not Path(path).is_relative_to(theirs)], **options)

    with patch.object(TaskIndex, "build", staticmethod(only_ours)):
        return TaskManager(metadata=metadata)


def asked(task, limit, options, **arguments):
    metadata = {"tokenizer": "with_bos", "haystack": "prose.txt"} | options
    backend, tasks = Recorder(metadata["tokenizer"]), task_manager(metadata).load([task])
    results = lm_eval.evaluate(backend, tasks, limit=limit, bootstrap_iters=0, **arguments)
    requests = sorted(backend.requests, key=lambda r: (r.task_name, r.doc_id, r.request_type, r.idx))
    samples = [sample for _, own in sorted(results["samples"].items()) for sample in own]
    return {
        "requests": len(requests),
        "prompts": digest([request.args[0] for request in requests]),
        "continuations": digest([r.args[1] for r in requests if r.request_type == "loglikelihood"]),
        "generation": sorted(
            {json.dumps(r.args[1], sort_keys=True) for r in requests if r.request_type == "generate_until"}
        ),
        "targets": digest([sample["target"] for sample in samples]),
        "documents": digest([[sample["doc"].get(field) for field in FIELDS] for sample in samples]),
        "options": sorted({sample["doc"]["options"] for sample in samples}),
        "tokenizer": sorted({sample["doc"]["tokenizer"] for sample in samples}),
        "versions": results["versions"],
        "totals": {name: count["original"] for name, count in results["n-samples"].items()},
        "scores": {
            name: {key: value for key, value in without(own, "alias", "name").items() if "stderr" not in key}
            for name, own in results["results"].items()
        },
    }


@pytest.mark.parametrize("name", FAMILIES)
def test_plain(name, golden):
    golden(asked(*FAMILIES[name]))


@pytest.mark.parametrize("name", FAMILIES)
def test_chat(name, golden):
    task, limit, options = FAMILIES[name]
    golden(asked(task, limit or 31, options, apply_chat_template=True))


@pytest.mark.parametrize("name", OPTIONS)
def test_option(name, golden):
    golden(asked(*OPTIONS[name]))


@pytest.mark.parametrize("task", ["nih_original_1k", "nih_packed_2k"])
def test_a_long_system_instruction_takes_room_from_the_haystack(task, golden):
    golden(asked(task, 10, {}, apply_chat_template=True, system_instruction=prose(25)))


def test_the_listed_tasks(golden):
    golden(dict.fromkeys(task_manager({}).all_tasks, True))


@pytest.mark.parametrize("options", REFUSED, ids=str)
def test_a_bad_option_is_refused(options):
    with pytest.raises(DopeError):
        asked("nih_original_1k", 1, options)
