"""What `dope-bench inspect` finds out about one model, method and prompt."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor

from dope_bench.engine.encoding import Encoder, Lane, LaneId, attention_weights
from dope_bench.engine.forward import Observer
from dope_bench.errors import DopeError
from dope_bench.harness.lm import DopeLM
from dope_bench.methods.base import Head
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings, head_names
from dope_bench.models.calibration import check_selection, rank_heads
from dope_bench.prompts.tokens import Tokens
from dope_bench.runs.labels import label_for, model_name, public
from dope_bench.version import __version__

# Where a prompt's sink, needle and recent tokens lie.


SINK_TOKENS = 4
RECENT_TOKENS = 32
REST, LEARNED_SINK = "rest", "learned sink"

Spans = dict[str, tuple[int, int]]
"""Region → [start, stop) in tokens. Where two overlap, a token counts for the later one."""


def find_regions(
    prompt: str, doc: Mapping[str, Any], encode: Callable[[str], list[int]], tokens: Tokens
) -> Spans:
    """`encode` is the model's own, so a leading BOS is counted."""
    ids = encode(prompt)
    spans = {"sink": (0, min(SINK_TOKENS, len(ids))), "recent": (max(len(ids) - RECENT_TOKENS, 0), len(ids))}
    if (place := _needle(prompt, doc, tokens)) is None:
        return spans
    start, stop = len(encode(prompt[: place[0]].rstrip(" "))), len(encode(prompt[: place[1]]))
    planted, sink = stop, tokens.encode(doc.get("sink_token", ""))
    while planted < len(ids) and ids[planted] in sink[-1:]:
        planted += 1
    return spans | {"needle": (start, stop)} | ({"planted sinks": (stop, planted)} if planted > stop else {})


def _needle(prompt: str, doc: Mapping[str, Any], tokens: Tokens) -> tuple[int, int] | None:
    """The characters of the needle, or of the worked problem that serves as one."""
    if doc["depth"] is None:
        return None
    if doc["kind"] == "nih":
        text = doc["needle"]
        start = prompt.index(text)
        return start, start + len(text)
    start = prompt.index(text := tokens.as_text(f"Problem: {doc['question']}\n"))
    return start, prompt.index("\n\nProblem: ", start + len(text))


def masses(weights: Tensor, spans: Spans) -> Tensor:
    """[H, N] weights → [H, regions + 1]: the share of each region, and last of the rest."""
    owner = torch.full((weights.shape[-1],), len(spans))
    for index, (start, stop) in enumerate(spans.values()):
        owner[start:stop] = index
    return weights.new_zeros(len(weights), len(spans) + 1).index_add_(1, owner, weights)


# Observers that watch one prefill. Each keeps memory in proportion to the prompt's length.


class LastQuery:
    """The attention of a prompt's last token, from the very queries and keys that the engine encodes."""

    def __init__(self) -> None:
        self._keys: dict[LaneId, list[Tensor]] = defaultdict(list)
        self._latest: dict[LaneId, Lane] = {}

    def __call__(self, layer: int, q: Tensor, k: Tensor, encoder: Encoder) -> None:
        for lane in encoder.lanes(layer, q, k, k):  # values play no part, so the keys stand in
            self._keys[lane.id].append(lane.kv[:-1].to("cpu", copy=True))
            queries = lane.queries[:, :, -1:].to("cpu", torch.float32, copy=True)
            self._latest[lane.id] = replace(lane, queries=queries, kv=self._keys[lane.id][-1])

    @property
    def numbers(self) -> list[int]:
        """The layers that attend."""
        return sorted({layer for layer, _ in self._latest})

    def layers(self) -> Iterator[Tensor]:
        """[H, N] weights for each of them in turn. What a head's lack of 1 went to its learned sink."""
        for layer in self.numbers:
            weights = self._weights(self._latest[layer, False])
            if rewritten := self._latest.get((layer, True)):
                weights[cast(Tensor, rewritten.heads).cpu()] = self._weights(rewritten)
            yield weights

    def _weights(self, lane: Lane) -> Tensor:
        return attention_weights(lane, torch.cat(self._keys[lane.id], 2))[:, 0]


class HeadVectors:
    """The queries or keys of a few heads, at the stage that a criterion names. `both` takes the queries."""

    def __init__(self, heads: Sequence[Head], criterion: str) -> None:
        self._stage, _, side = criterion.rpartition("_")
        self.side = "key" if side == "key" else "query"
        self._chunks: dict[Head, list[Tensor]] = {head: [] for head in heads}

    def __call__(self, layer: int, q: Tensor, k: Tensor, encoder: Encoder) -> None:
        for (number, head), chunks in self._chunks.items():
            if number == layer:
                x = k[:, [head * k.shape[1] // q.shape[1]]] if self.side == "key" else q[:, [head]]
                if self._stage != "pre_ntk":
                    x = encoder.rotation(layer, shipped=self._stage == "post_rope", side=self.side)(x)
                chunks.append(x[:, 0, list(encoder.architecture.layers[layer].rotating)].float().cpu())

    def of(self, head: Head) -> Tensor:
        """[N, d], over the coordinates that rotate."""
        return torch.cat(self._chunks[head])


def eigenvector_similarity(x: Tensor) -> Tensor:
    """[N, d] → [N, d]: |cosine| of each token with each eigenvector of XᵀX, largest eigenvalue first."""
    x = x.double()
    vectors = torch.linalg.eigh(x.T @ x).eigenvectors.flip(-1)
    return (torch.nn.functional.normalize(x, dim=-1) @ vectors).abs().float()


def bin_edges(length: int, most: int) -> Tensor:
    """The edges of at most `most` runs of positions, as even as can be."""
    count = min(length, most)
    return torch.arange(count + 1) * length // count


def bin_means(values: Tensor, edges: Tensor) -> Tensor:
    """[..., N] → [..., bins]."""
    sizes = edges.diff()
    totals = values.new_zeros(*values.shape[:-1], len(sizes))
    return totals.index_add_(-1, torch.repeat_interleave(sizes), values) / sizes


# All that `dope-bench inspect` finds out about one model, method and prompt.


FORMAT = 1
MOST_BINS = 512


@dataclass(frozen=True)
class Attention:
    """The last query's weights in every head: [layers, H, bins] a token, and [layers, H, region names].

    A head that a layer lacks has NaN.
    """

    by_position: Tensor
    by_region: Tensor


@dataclass(frozen=True)
class Findings:
    model: str
    model_id: str
    task: str
    document: str
    settings: Settings
    method: Method
    eigenvalues: Tensor
    """[layers, H, d], of the calibration text at the criterion."""
    scores: Tensor
    """[layers, H]. NaN where no head rotates."""
    edges: Tensor
    """[bins + 1] token positions."""
    regions: Spans
    before: Attention
    after: Attention
    side: str
    similarity: dict[Head, Tensor]
    """[d, bins] for each head to draw."""
    learned_sinks: bool = False
    sinks: dict[str, Any] | None = None
    """In a noisy task: its token, and the share of attention that it draws beside plain words."""

    @property
    def label(self) -> str:
        return label_for(public(self.settings.relevant()))

    @property
    def region_names(self) -> list[str]:
        return [*self.regions, REST, *([LEARNED_SINK] if self.learned_sinks else [])]

    def spectrum(self, head: Head) -> Tensor:
        """The eigenvalues that the head has."""
        return self.eigenvalues[head][~self.eigenvalues[head].isnan()]

    def as_json(self) -> dict[str, Any]:
        """Every table is [layer][head], with null where there is no such head."""

        def by_region(attention: Attention) -> dict[str, Any]:
            return dict(zip(self.region_names, map(_table, attention.by_region.unbind(2)), strict=True))

        return {
            "format": FORMAT,
            "version": __version__,
            "model": self.model,
            "model_id": self.model_id,
            "task": self.task,
            "document": self.document,
            "tokens": int(self.edges[-1]),
            "settings": public(self.settings.as_dict()),
            "plugins": self.settings.plugin_record(),
            "target_length": self.method.target_length,
            "alpha": self.method.alpha,
            "heads": head_names(self.method.heads),
            "scores": _table(self.scores),
            "spectra": {head_names([head])[0]: self.spectrum(head).tolist() for head in self.similarity},
            "regions": self.regions,
            "sinks": self.sinks,
            "attention": {"before": by_region(self.before), "after": by_region(self.after)},
        }


def _table(values: Tensor) -> list[list[float | None]]:
    return [[None if math.isnan(value) else value for value in row] for row in values.tolist()]


def investigate(
    lm: DopeLM, task: str, doc: Mapping[str, Any], prompt: str, heads: Sequence[Head] = ()
) -> Findings:
    """One calibration, and the prompt prefilled twice: under the base method, then with denoising."""
    check_selection(replace(lm.settings, heads=tuple(heads)), lm.engine.architecture.shape)
    settings, method = lm.settings, lm.resolve(doc)
    eigenvalues = lm.spectra(doc)[settings.criterion]
    scores = lm._resolver.scores(settings, lm._target(doc))
    ranking = rank_heads(scores, settings.order)
    drawn = list(dict.fromkeys(heads or [(method.heads or ranking)[0], ranking[-1]]))
    ids = lm.tok_encode(prompt)
    regions, edges = (
        find_regions(prompt, doc, lm.tok_encode, Tokens(lm.tokenizer)),
        bin_edges(len(ids), MOST_BINS),
    )
    watch = _Watch(lm, ids, regions, edges)
    before, vectors = watch.prefill(replace(method, denoiser=None, heads=()), drawn)
    after, _ = watch.prefill(method, [])
    return Findings(
        model=model_name(lm.get_model_info()["dope"]["pretrained"]),
        model_id=lm.model_id,
        task=task,
        document=doc["id"],
        settings=settings,
        method=method,
        eigenvalues=eigenvalues,
        scores=scores,
        edges=edges,
        regions=regions,
        before=before,
        after=after,
        side=vectors.side,
        similarity={head: bin_means(eigenvector_similarity(vectors.of(head)).T, edges) for head in drawn},
        learned_sinks=watch.learned_sinks,
        sinks=lm._sinks.of(doc),
    )


class _Watch:
    def __init__(self, lm: DopeLM, ids: list[int], regions: Spans, edges: Tensor) -> None:
        self._lm, self._ids, self._regions, self._edges = lm, ids, regions, edges
        self.learned_sinks = any(layer.sinks is not None for layer in lm.engine.architecture.layers)

    def prefill(self, method: Method, heads: list[Head]) -> tuple[Attention, HeadVectors]:
        def start() -> Observer:
            self._last, self._vectors = LastQuery(), HeadVectors(heads, self._lm.settings.criterion)
            return observe

        def observe(layer: int, q: Tensor, k: Tensor, encoder: Encoder) -> None:
            self._last(layer, q, k, encoder)
            self._vectors(layer, q, k, encoder)

        self._lm.engine.observe(method, self._ids, start)
        shape, widths = (
            self._lm.engine.architecture.shape,
            (len(self._edges) - 1, len(self._regions) + 1 + self.learned_sinks),
        )
        attention = Attention(*(torch.full((shape.layers, shape.heads, n), torch.nan) for n in widths))
        for layer, weights in zip(self._last.numbers, self._last.layers(), strict=True):
            if not weights.isfinite().all():
                raise DopeError(
                    f"Attention is not finite (NaN or infinity) under {method.key()}. "
                    + self._lm.engine.runner._overflow_advice(method)
                )
            shares = masses(weights, self._regions)
            if self.learned_sinks:
                shares = torch.cat((shares, (1 - shares.sum(1, keepdim=True)).clamp(min=0)), 1)
            attention.by_position[layer, : len(weights)] = bin_means(weights, self._edges)
            attention.by_region[layer, : len(weights)] = shares
        return attention, self._vectors
