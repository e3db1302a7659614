"""Where a prompt's sink, needle and recent tokens lie."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from dope_bench._prompts.mixed.builder import answering_sentence
from dope_bench._prompts.nih.packed import needle_of
from dope_bench._prompts.tokens import Tokens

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
        text = tokens.as_text(answering_sentence(doc) if "skill" in doc else needle_of(doc).text)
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
