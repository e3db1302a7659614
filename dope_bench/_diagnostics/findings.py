"""All that `dope-bench inspect` finds out about one model, method and prompt."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from dope_bench._calibration.selection import check_selection, rank_heads
from dope_bench._diagnostics.probes import (
    HeadVectors,
    LastQuery,
    bin_edges,
    bin_means,
    eigenvector_similarity,
)
from dope_bench._diagnostics.regions import LEARNED_SINK, REST, Spans, find_regions, masses
from dope_bench._engine.attention.encoding import Encoder
from dope_bench._engine.passes.runner import Observer
from dope_bench._errors import DopeError
from dope_bench._harness.lm.model import DopeLM
from dope_bench._methods.api.base import Head
from dope_bench._methods.method import Method
from dope_bench._methods.settings import Settings, head_names
from dope_bench._prompts.tokens import Tokens
from dope_bench._runs.labels import label_for, model_name, public
from dope_bench._version import __version__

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
