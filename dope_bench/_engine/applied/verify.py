"""The load check of a model under `AppliedForward`, whose own code now handles the cache and the padding."""

import logging

import torch

from dope_bench._engine.applied.cache import CACHE_NAMES
from dope_bench._engine.applied.forward import AppliedForward
from dope_bench._engine.engine import Engine
from dope_bench._engine.model.patch import evaluating
from dope_bench._engine.model.support import refusing, unsupported
from dope_bench._engine.passes.verify import Probe

log = logging.getLogger(__name__)

_PADDING = 3
_TIMES_ENGINE = 3
"""Where rounding alone moves the engine's logits, the gap here may be this many times that."""


def compare_with_stock(engine: Engine, overrule: bool = False) -> None:
    """Refuse the model unless a padded row, in three passes on one cache, gives the stock logits."""
    model, probe = engine.runner.model, Probe(engine.runner)
    ids = torch.nn.functional.pad(probe.ids, (_PADDING, 0), value=int(probe.ids[0, 0]))
    mask = (torch.arange(ids.shape[1], device=ids.device) >= _PADDING).long().unsqueeze(0)
    forward = AppliedForward(engine.runner, probe.method)
    try:
        with refusing(model.config, "it fails with a method's keys in its cache"), evaluating(model):
            logits, cache, start = [], dict[str, object](), 0
            for stop in (ids.shape[1] // 2 + 1, ids.shape[1] - 1, ids.shape[1]):
                output = model(
                    input_ids=ids[:, start:stop], attention_mask=mask[:, :stop], use_cache=True, **cache
                )
                name = next(name for name in CACHE_NAMES if name in output)
                cache, start = {name: output[name]}, stop
                logits.append(output.logits[0])
    finally:
        forward.remove()
    gap = probe.gap_of(torch.cat(logits[1:]))
    if not gap <= max(probe.tolerance, _TIMES_ENGINE * engine.load_check["gap"]):
        difference = f"with padding and a cache, its logits differ from its stock forward's by {gap:.1%}"
        if not overrule:
            raise unsupported(model.config, f"{difference} (load_check=warn runs it all the same)")
        log.warning("Going on under load_check=warn, though %s. Replies may be wrong.", difference)
