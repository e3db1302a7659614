"""The dense reference, which also keeps the vectors that calibration should see."""

import torch

from tests.pinned import dense


class Dense(dense.Dense):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.activations = {}
        """(stage, side, layer, head) → [tokens, d]."""

    def attention(self, module, query, key, value, *arguments, sliding_window=None, **options):
        layer, (_, heads, n, _) = module.layer_idx, query.shape
        rope = self.shipped(layer) if sliding_window else self.scaled(layer)
        positions = self.placements(n, sliding_window)[0][1]
        for head in range(heads):
            for side, x in (("query", query[0, head]), ("key", key[0, head // (heads // key.shape[1])])):
                stages = {
                    "pre_ntk": x.double(),
                    "post_ntk": dense.rotate(x.double(), positions, *rope),
                    "post_rope": dense.rotate(x.double(), torch.arange(n), *self.shipped(layer)),
                }
                self.activations |= {(stage, side, layer, head): y for stage, y in stages.items()}
        return super().attention(
            module, query, key, value, *arguments, sliding_window=sliding_window, **options
        )
