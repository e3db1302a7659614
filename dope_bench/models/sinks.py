"""Whether a noisy task's tokens are attention sinks in this model.

No rule finds the sink of every tokenizer, and a task that inserts an inert token measures nothing. So the
token is put into a short stretch of the haystack, and the attention that later tokens give it is set
against what they give to as many plain words in the same place.
"""

import json
import logging
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from dope_bench.engine.encoding import Encoder, attention_weights
from dope_bench.engine.engine import Engine
from dope_bench.engine.forward import Observer
from dope_bench.errors import DopeError
from dope_bench.methods.method import Method
from dope_bench.patching import override
from dope_bench.prompts.haystack import Haystack, read_haystack
from dope_bench.prompts.options import Options
from dope_bench.prompts.tokens import Tokens

log = logging.getLogger(__name__)

_TEXT_TOKENS, _MOST_INSERTED, _MOST_TRIED = 300, 16, 8
_PLAIN_WORDS = " and then some more"
_SINK_RATIO = 5
"""A sink draws at least this many times the attention of plain words."""


class SinkCheck:
    """Measures each token once for a set of weights. The model runs as pretrained, so all methods agree."""

    def __init__(self, engine: Engine, tokenizer: Any, model_id: Callable[[], str]) -> None:
        self._engine, self._tokens, self._model_id = engine, Tokens(tokenizer), model_id
        self._found: dict[tuple[object, ...], dict[str, Any]] = {}

    def of(self, doc: Mapping[str, Any]) -> dict[str, Any] | None:
        """The record for a document of our tasks, or None if it has no sinks.

        It holds the `token`, its `share` of attention, the `plain_share`, and whether it is `inert`. An inert
        token is refused where another is a sink.
        """
        if not (token := doc.get("sink_token")):
            return None
        options = Options.parse(json.loads(doc["options"]))
        asked = (token, min(options.sink_tokens, _MOST_INSERTED), options.haystack)
        if (key := (self._model_id(), *asked)) not in self._found:
            found = self._found[key] = self._measure(*asked)
            log.log(logging.WARNING if found["inert"] else logging.INFO, "%s", summary(found))
        return self._found[key]

    def _measure(self, token: str, count: int, source: str | None) -> dict[str, Any]:
        tokens = self._tokens
        haystack = Haystack(read_haystack(source), tokens)
        end, place = haystack.word_end(_TEXT_TOKENS), haystack.sentence_end(_TEXT_TOKENS // 2)
        before = tokens.leading_ids() + tokens.encode(haystack.text[:place])
        after = tokens.encode(haystack.text[place:end])

        def share(ids: list[int]) -> float:
            return attention_share(self._engine, before, (ids * count)[:count], after)

        def share_of(name: str) -> float:
            return share([tokens.tokenizer.convert_tokens_to_ids(name)])

        drawn, plain = share_of(token), share(tokens.encode(_PLAIN_WORDS))
        inert = drawn < _SINK_RATIO * plain
        found = {"token": token, "share": round(drawn, 4), "plain_share": round(plain, 4), "inert": inert}
        for name in [name for name in tokens.sink_candidates() if inert and name != token][:_MOST_TRIED]:
            if share_of(name) >= _SINK_RATIO * plain:
                option = json.dumps({"sink_token": name}, ensure_ascii=False)
                raise DopeError(f"{summary(found)} {name} is one: give --metadata '{option}'.")
        return found


def attention_share(engine: Engine, before: list[int], inserted: list[int], after: list[int]) -> float:
    """The share of the attention of `after` that `inserted` draws: a mean over layers, heads and tokens."""
    ids, start, stop = before + inserted + after, len(before), len(before) + len(inserted)
    keys: dict[int, list[Tensor]] = defaultdict(list)
    shares: list[Tensor] = []

    def begin() -> Observer:
        keys.clear()
        shares.clear()
        return observe

    def observe(layer: int, q: Tensor, k: Tensor, encoder: Encoder) -> None:
        [group] = encoder.head_groups(layer, q, k, k)  # values play no part, so the keys stand in
        keys[layer].append(group.kv[:-1].cpu())
        weights = attention_weights(group, torch.cat(keys[layer], 2))
        shares.append(weights[:, encoder.positions.cpu() >= stop, start:stop].sum(-1).flatten())

    with override(engine, "quiet", True), override(engine, "on_progress", None):
        engine.observe(Method.pretrained(len(ids)), ids, begin, "Measuring sinks")
    if not (share := torch.cat(shares).mean()).isfinite():
        raise DopeError(f"Attention to the sink tokens is not finite. {engine.overflow_advice()}")
    return float(share)


def summary(found: Mapping[str, Any]) -> str:
    """A sentence on a record of `SinkCheck`."""
    return (
        f"{found['token']} is {'no' if found['inert'] else 'a'} sink for this model: it draws "
        f"{found['share']:.1%} of later attention, and plain words {found['plain_share']:.1%}."
    )
