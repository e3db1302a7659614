"""`method=rope` against stock transformers."""

import numpy as np
import pytest
import torch

from dope_bench.engine.requests import Generation, Scoring
from dope_bench.methods.method import Method
from tests.engine.tools import related_prompts


@torch.no_grad()
def assert_like_stock(model, engine, length=70):
    """Greedy replies and log-likelihoods, asked for together, on prompts that share prefixes."""
    prompts, results = related_prompts(length), {}
    stated = model.config.get_text_config().max_position_embeddings
    requests = [Generation(prompt, 2 + n % 4, lambda _: False) for n, prompt in enumerate(prompts)]
    requests += [Scoring(prompt, min(9, len(prompt) - 1)) for prompt in prompts[:-1]]
    engine.serve(Method("rope", stated, stated), requests, results.__setitem__)
    for n, prompt in enumerate(prompts):
        tokens = torch.tensor(np.array([[*prompt, *results[n]]]))
        logits = model(input_ids=tokens[:, :-1], use_cache=False).logits[0]
        assert len(results[n]) == requests[n].budget
        assert results[n] == logits[len(prompt) - 1 :].argmax(-1).tolist()
        if scored := min(9, len(prompt) - 1):
            chances = logits.log_softmax(-1).gather(1, tokens[0, 1:, None])[: len(prompt) - 1][-scored:]
            assert results[len(prompts) + n][0] == pytest.approx(float(chances.sum()), abs=1e-3)
