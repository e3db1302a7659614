from contextlib import contextmanager
from functools import cache

from lm_eval import evaluator
from lm_eval.api.instance import Instance
from lm_eval.tasks import TaskManager
from lm_eval.tasks._factory import TaskFactory

from dope_bench import DopeLM
from dope_bench.files import tasks_dir
from tests.tiny import tiny_model, tiny_tokenizer

STORY = "The people who start a company think that they know what other people want. " * 3
PROMPTS = [STORY + "What is it?", STORY + "Who is there?", STORY[:70] + " Why?", "One", "<s>Two"]


def tiny_lm(family="llama", config=None, **arguments):
    return DopeLM(tiny_model(family, **(config or {})), tokenizer=tiny_tokenizer(), **arguments)


def request(*arguments, doc=None, task="task"):
    return Instance("generate_until", doc or {}, arguments, 0, (task, 0, 1))


def generations(prompts=PROMPTS, doc=None, task="task", **gen_kwargs):
    return [request(prompt, {"max_gen_toks": 12} | gen_kwargs, doc=doc, task=task) for prompt in prompts]


def our_task(name, options, **gen_kwargs):
    task = TaskFactory(meta=options).build(_index()[name], registry={})
    task.set_config("generation_kwargs", gen_kwargs, update=True)
    return task


def evaluate(lm, name, options, chat=False, limit=1, **gen_kwargs):
    """One of our tasks, with the backend's arguments hidden from it as they are with a model object."""
    tasks = {name: our_task(name, {"tokenizer": lm.tokenizer} | options, **gen_kwargs)}
    return evaluator.evaluate(lm, {"tasks": tasks}, limit, bootstrap_iters=0, apply_chat_template=chat)


@cache
def _index():
    return our_tasks({}).task_index


def our_tasks(metadata):
    return TaskManager(include_path=str(tasks_dir()), include_defaults=False, metadata=metadata)


@contextmanager
def tokens_fed(lm):
    """A list of the token ids that go into the model, pass after pass."""
    fed = []
    hook = lm.model.get_input_embeddings().register_forward_pre_hook(
        lambda _, ids: fed.extend(ids[0].flatten().tolist())
    )
    yield fed
    hook.remove()
