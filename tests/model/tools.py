from lm_eval.api.instance import Instance

from dope_bench import DopeLM
from tests.tiny import tiny_model, tiny_tokenizer

STORY = "The people who start a company think that they know what other people want. " * 3
PROMPTS = [STORY + "What is it?", STORY + "Who is there?", STORY[:70] + " Why?", "One", "<s>Two"]


def tiny_lm(family="llama", config=None, **arguments):
    return DopeLM(tiny_model(family, **(config or {})), tokenizer=tiny_tokenizer(), **arguments)


def request(*arguments, doc=None, task="task"):
    return Instance("generate_until", doc or {}, arguments, 0, (task, 0, 1))


def generations(prompts=PROMPTS, doc=None, task="task", **gen_kwargs):
    return [request(prompt, {"max_gen_toks": 12} | gen_kwargs, doc=doc, task=task) for prompt in prompts]
