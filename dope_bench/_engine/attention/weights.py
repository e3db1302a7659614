"""Attention weights written out, which the kernels never do. For measurements, on a few queries."""

import torch
from torch import Tensor

from dope_bench._engine.attention.encoding import Lane


def attention_weights(lane: Lane, keys: Tensor) -> Tensor:
    """[H, Q, N] on the CPU: how the lane's Q queries attend to `keys` [placements, G, N, d].

    The queries are those of the last Q of the N tokens. What a row lacks of 1 went to a learned sink.
    """
    keys, form = keys.cpu().float(), lane.form
    (groups, count, heads, _), length = lane.queries[:, 0].shape, keys.shape[2]
    logits, index = torch.full((groups, heads, count, length), -torch.inf), torch.arange(length)
    for queries, region, copy in zip(lane.queries.unbind(1), form.regions, form.copies, strict=True):
        low, high = region.keys_of(index[-count:, None])
        products = torch.einsum("gqrd,gnd->grqn", queries.cpu().float(), keys[copy])
        products = form.softcap * (products / form.softcap).tanh() if form.softcap else products
        logits = torch.where((low <= index) & (index < high), products, logits)
    if lane.sinks is not None:
        logits = torch.cat((logits, lane.sinks.cpu().view(groups, heads, 1, 1).expand(-1, -1, count, 1)), -1)
    return logits.softmax(-1)[..., :length].flatten(0, 1)
