"""What `dope-bench inspect` measures on one model, method and prompt."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from dope_bench.engine.encoding import Encoder, HeadGroup, HeadGroupId, attention_weights
from dope_bench.engine.engine import Engine
from dope_bench.errors import DopeError
from dope_bench.harness.lm import DopeLM
from dope_bench.methods.base import Head
from dope_bench.methods.method import Method
from dope_bench.methods.settings import head_names
from dope_bench.models.calibration import check_selection, rank_heads
from dope_bench.prompts.tokens import Tokens
from dope_bench.runs.labels import label_for, model_name, public
from dope_bench.version import __version__

FORMAT = 1
SINK_TOKENS, RECENT_TOKENS = 4, 32

Spans = dict[str, tuple[int, int]]
"""Region → [start, stop) in tokens. Where two overlap, a token counts for the later one."""


@dataclass(frozen=True)
class Findings:
    record: dict[str, Any]  # inspect.json
    label: str
    chosen: tuple[Head, ...]
    scores: Tensor  # [layers, H]; NaN where no head rotates
    eigenvalues: Tensor  # [layers, H, d], of the calibration text
    attention: dict[str, Tensor]  # "before" and "after": the last query's weights, [layers, H, N]
    similarity: dict[Head, Tensor]  # [N, d] for each head to draw


def investigate(
    lm: DopeLM, task: str, doc: Mapping[str, Any], prompt: str, heads: Sequence[Head] = ()
) -> Findings:
    """One calibration, and the prompt prefilled twice: under the base method, then with denoising."""
    check_selection(replace(lm.settings, heads=tuple(heads)), lm.engine.architecture.shape)
    settings, method, ids = lm.settings, lm.resolve(doc), lm.tok_encode(prompt)
    eigenvalues = lm.spectra(doc)[settings.criterion]
    scores = lm.resolver.scores(settings, lm.target(doc))
    ranking = rank_heads(scores, settings.order)
    probe = Probe(lm.engine, heads or [(method.heads or ranking)[0], ranking[-1]], settings.criterion)
    after = probe.attention(method, ids)
    attention = {"before": probe.attention(replace(method, denoiser=None, heads=()), ids), "after": after}
    similarity = {head: _eigenvector_similarity(torch.cat(chunks)) for head, chunks in probe.vectors.items()}
    regions = find_regions(prompt, doc, lm.tok_encode, Tokens(lm.tokenizer))
    learned_sinks = any(layer.sinks is not None for layer in lm.engine.architecture.layers)
    spectra = {head: eigenvalues[head][~eigenvalues[head].isnan()].tolist() for head in similarity}
    record = {
        "format": FORMAT,
        "version": __version__,
        "model": model_name(lm.get_model_info()["dope"]["pretrained"]),
        "model_id": lm.model_id,
        "task": task,
        "document": doc["id"],
        "tokens": len(ids),
        "settings": public(settings.as_dict()),
        "plugins": settings.plugin_record(),
        "target_length": method.target_length,
        "alpha": method.alpha,
        "heads": head_names(method.heads),
        "scores": _table(scores),
        "spectra": {head_names([head])[0]: values for head, values in spectra.items()},
        "regions": regions,
        "sinks": lm.sinks.of(doc),
        "attention": {when: _shares(weights, regions, learned_sinks) for when, weights in attention.items()},
    }
    label = label_for(public(settings.relevant()))
    return Findings(record, label, method.heads, scores, eigenvalues, attention, similarity)


class Probe:
    """Watches the queries and keys that the engine encodes, in memory that is linear in the length.

    `vectors` holds those of `heads` in the last prefill, at the stage and side that `criterion` names.
    """

    def __init__(self, engine: Engine, heads: Sequence[Head] = (), criterion: str = "") -> None:
        self._engine, self._heads = engine, heads
        self._stage, _, side = criterion.rpartition("_")
        self._side = "key" if side == "key" else "query"

    def attention(self, method: Method, ids: list[int]) -> Tensor:
        """Prefill `ids`. Returns the last token's weights, [layers, H, N], with NaN where no head attends."""
        self._engine.observe(method, ids, self._reset)
        shape = self._engine.architecture.shape
        result = torch.full((shape.layers, shape.heads, len(ids)), torch.nan)
        for (layer, _), group in sorted(self._last.items()):  # Heads with rewritten keys come second.
            weights = attention_weights(group, torch.cat(self._keys[group.id], 2))[:, 0]
            if not weights.isfinite().all():
                advice = self._engine.overflow_advice(method)
                raise DopeError(f"Attention is not finite (NaN or infinity) under {method.key()}. {advice}")
            result[layer, slice(len(weights)) if group.heads is None else group.heads.cpu()] = weights
        return result

    def _reset(self) -> Self:
        self._keys: dict[HeadGroupId, list[Tensor]] = defaultdict(list)
        self._last: dict[HeadGroupId, HeadGroup] = {}
        self.vectors: dict[Head, list[Tensor]] = {head: [] for head in self._heads}
        return self

    def __call__(self, layer: int, q: Tensor, k: Tensor, encoder: Encoder) -> None:
        for group in encoder.head_groups(layer, q, k, k):  # Values play no part, so the keys stand in.
            self._keys[group.id].append(keys := group.kv[:-1].to("cpu", copy=True))
            queries = group.queries[:, :, -1:].to("cpu", torch.float32, copy=True)
            self._last[group.id] = replace(group, queries=queries, kv=keys)
        for (number, head), chunks in self.vectors.items():
            if number == layer:
                x = k[:, [head * k.shape[1] // q.shape[1]]] if self._side == "key" else q[:, [head]]
                if self._stage != "pre_ntk":
                    x = encoder.rotation(layer, pretrained=self._stage == "post_rope", side=self._side)(x)
                chunks.append(x[:, 0, list(encoder.architecture.layers[layer].rotating)].float().cpu())


def _eigenvector_similarity(x: Tensor) -> Tensor:
    """[N, d] → [N, d]: |cosine| of each token with each eigenvector of XᵀX, largest eigenvalue first."""
    x = x.double()
    vectors = torch.linalg.eigh(x.T @ x).eigenvectors.flip(-1)
    return (torch.nn.functional.normalize(x, dim=-1) @ vectors).abs().float()


def find_regions(
    prompt: str, doc: Mapping[str, Any], encode: Callable[[str], list[int]], tokens: Tokens
) -> Spans:
    """Where the sink, recent and needle tokens lie. `encode` is the model's own, so a BOS is counted."""
    ids = encode(prompt)
    spans = {"sink": (0, min(SINK_TOKENS, len(ids))), "recent": (max(len(ids) - RECENT_TOKENS, 0), len(ids))}
    if doc["depth"] is None:
        return spans
    if doc["kind"] == "nih":
        first = prompt.index(doc["needle"])
        last = first + len(doc["needle"])
    else:  # The worked problem serves as the needle.
        first = prompt.index(text := tokens.as_text(f"Problem: {doc['question']}\n"))
        last = prompt.index("\n\nProblem: ", first + len(text))
    start, stop = len(encode(prompt[:first].rstrip(" "))), len(encode(prompt[:last]))
    planted, sink = stop, tokens.encode(doc.get("sink_token", ""))
    while planted < len(ids) and ids[planted] in sink[-1:]:
        planted += 1
    return spans | {"needle": (start, stop)} | ({"planted sinks": (stop, planted)} if planted > stop else {})


def _shares(weights: Tensor, regions: Spans, learned_sinks: bool) -> dict[str, Any]:
    """Each region's share of every head's attention. What a head lacks of 1 went to its learned sink."""
    owner = torch.full(weights.shape[-1:], len(regions))
    for index, (start, stop) in enumerate(regions.values()):
        owner[start:stop] = index
    shares = {name: (weights * (owner == index)).sum(-1) for index, name in enumerate([*regions, "rest"])}
    if learned_sinks:
        shares["learned sink"] = (1 - weights.sum(-1)).clamp(min=0)
    return {name: _table(share) for name, share in shares.items()}


def _table(values: Tensor) -> list[list[float | None]]:
    return [[None if math.isnan(value) else value for value in row] for row in values.tolist()]
