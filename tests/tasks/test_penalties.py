"""A checkpoint's own repetition penalty stays out of our tasks, and is recorded on others."""

import pytest
from lm_eval.models.huggingface import HFLM
from transformers import GenerationConfig

from dope_bench import DopeLM
from dope_bench.runs.results import runs_from_results
from tests.harness.tools import evaluate, generations, tiny_lm
from tests.tasks.test_tasks import Copier
from tests.tiny import tiny_model, tiny_tokenizer

PENALTIES = {"repetition_penalty": 3.0, "no_repeat_ngram_size": 2}


@pytest.mark.parametrize("backend", [HFLM, lambda *given, **more: DopeLM(*given, **more, method="rope")])
def test_our_tasks_decode_without_them_unless_asked(backend, metadata):
    def replies(shipped, **asked):
        model = tiny_model(max_position_embeddings=1024, initializer_range=0.02)
        model.generation_config.update(**shipped)
        lm, options = backend(model, tokenizer=tiny_tokenizer()), {"haystack": metadata["haystack"]}
        results = evaluate(lm, "nih_original_1k", options | {"length": 600}, max_gen_toks=12, **asked)
        return [sample["resps"] for sample in results["samples"]["nih_original_1k"]]

    assert replies(PENALTIES) == replies({}) != replies(PENALTIES, **PENALTIES)


def test_a_server_is_told_to_leave_it_out(tmp_path, metadata):
    GenerationConfig(**PENALTIES).save_pretrained(tmp_path)
    server = Copier()
    server.tokenizer = tiny_tokenizer()
    server.tokenizer.save_pretrained(tmp_path)
    results = evaluate(server, "nih_original_1k", metadata | {"tokenizer": str(tmp_path)})
    sent = results["samples"]["nih_original_1k"][0]["arguments"][0][1]
    assert sent["repetition_penalty"] == 1 and "no_repeat_ngram_size" not in sent


def test_on_other_tasks_they_apply_and_are_recorded():
    plain, lm = tiny_lm(method="rope"), tiny_lm(method="rope")
    lm.model.generation_config.repetition_penalty = 3.0
    assert lm.generate_until(generations()) == plain.generate_until(generations(repetition_penalty=3.0))
    results = {"config": lm.get_model_info(), "configs": {"task": {}}, "results": {"task": {"acc,none": 1}}}
    assert runs_from_results(results)[0].notes["shipped_penalties"] == "repetition_penalty=3.0"
    assert plain.get_model_info()["dope"]["penalties"] == {}
