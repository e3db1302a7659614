"""Dense attention for the families in `tiny.TRAITS`, in float64, on a whole sequence at once.

What each family does is written down here from its configuration, where the engine finds it by watching.
Layers with a state run as in stock transformers. Only the Gaussian draws come from the package.
"""

import copy
import math

import torch
from transformers import AttentionInterface

from dope_bench.methods.dope import standard_normal


class Reference:
    def __init__(self, model, target, method="rope", base="dynamic_ntk", heads=(), logit_scale="none"):
        self.model, self.config = copy.deepcopy(model), model.config
        self.denoiser, self.scaling = (method, base) if method.startswith("dope") else (None, method)
        self.heads, self.logit_scale = heads, logit_scale
        self.length, self.target = model.config.max_position_embeddings, target
        self.vectors = {}
        """(stage, side, layer, head) → the coordinates that rotate, [tokens, coordinates]."""
        self.model.model.rotary_emb.register_forward_hook(
            lambda module, args, out: (torch.ones_like(out[0]), torch.zeros_like(out[1]))
        )
        self.model.config._attn_implementation_internal = "family_reference"

    @torch.no_grad()
    def logits(self, tokens):
        AttentionInterface.register("family_reference", self._attention)
        return self.model(torch.tensor([list(map(int, tokens))]), use_cache=False).logits[0]

    def _shipped(self, layer):
        """Frequencies, attention factor and base."""
        rotary, rule, prefix = self.model.model.rotary_emb, self.config.rope_parameters, ""
        if "rope_theta" not in rule:
            rule, prefix = rule[self.config.layer_types[layer]], self.config.layer_types[layer] + "_"
        theta = getattr(rotary, prefix + "inv_freq").double()
        return theta, getattr(rotary, prefix + "attention_scaling"), rule["rope_theta"]

    def _scaled(self, layer):
        theta, factor, base = self._shipped(layer)
        alpha, d, f = self.target / self.length, 2 * len(theta), torch.arange(len(theta))
        if self.scaling == "dynamic_ntk":
            return theta / (alpha**2 - alpha + 1) ** (2 * f / (d - 2)), factor
        if self.scaling in ("yarn", "mrrope"):
            fast, slow = (d / 2 * math.log(self.length / turns / math.tau, base) for turns in (32, 1))
            fast, slow = max(math.floor(fast), 0), min(math.ceil(slow), d - 1)
            slowed = ((f - fast) / (slow - fast)).clamp(0, 1)
            n, q = slow - fast, (f - fast).clamp(0, slow - fast)
            change = (
                1 - slowed + slowed / alpha
                if self.scaling == "yarn"
                else alpha ** (-q * (q + 1) / (n * (n + 1)))
            )
            return theta * change, factor * (1 + math.log(alpha) / 10)
        if self.scaling == "ntk_by_parts":
            slowed = ((32 - theta * self.length / math.tau) / 31).clamp(0, 1)
            return theta * (1 - slowed + slowed / alpha), factor
        return theta / (alpha if self.scaling == "pi" else 1), factor

    def _placements(self, at):
        """(the pairs [query, key], the query's positions, the key's). A later entry overrules an earlier."""
        size, behind = self.length, at[:, None] - at
        near = (behind >= 0, at, at)
        if self.scaling == "self_extend":
            w = size // 8
            g = math.ceil((self.target - w) / (size // 2 - w))
            return [near, (behind >= w, at // g + w - w // g, at // g)]
        if self.scaling == "jet_long":
            g = math.ceil(self.target / size)
            return [near, (behind > size // 16, at // g, at // g)]
        if self.scaling == "rerope":
            return [near, (behind >= size // 4, 0 * at + size // 4, 0 * at)]
        if self.scaling == "string":
            s = self.target // 3
            return [near, (behind >= s, at - s + min(128, s // 16), at)]
        if self.scaling == "lampe":
            w, e, m, t = size // 8, size // 40, 3 * size // 8, self.target
            g, at_window = (p * (m - w - e) // (t - w - e) for p in (at, w))
            return [near, (behind > w, g + w - at_window, g), (behind >= t - e, at - t + m, at)]
        if self.scaling == "dca":
            c = 3 * size // 4
            ell = c - size // 8
            apart, own = at[:, None] // ell - at // ell, at % ell
            far = [
                (apart == 1, (own + ell).clamp(max=c), own),
                (apart > 1, 0 * at + min(2 * ell - 1, c), own),
            ]
            return [(behind >= 0, own, own), *far]
        return [near]

    def _pairs(self, layer):
        """The bands that turn, and the two coordinates of each."""
        theta = self._shipped(layer)[0]
        bands = theta.nonzero()[:, 0]
        if self.config.model_type == "smollm3" and not self.config.no_rope_layers[layer]:
            bands = bands[:0]
        if self.config.model_type == "glm4":
            return bands, 2 * bands, 2 * bands + 1
        return bands, bands, bands + len(theta)

    def _turned(self, x, layer, at, theta, factor):
        bands, real, imaginary = self._pairs(layer)
        z = torch.complex(x[..., real], x[..., imaginary]) * factor * (1j * at[:, None] * theta[bands]).exp()
        return x.index_copy(-1, real, z.real).index_copy(-1, imaginary, z.imag)

    def _encoded(self, x, layer, side, at, rope):
        """[heads, tokens, width], rotated and denoised."""
        turned, (bands, *pair) = self._turned(x, layer, at, *rope), self._pairs(layer)
        own = torch.cat(pair)
        for head in [head for number, head in self.heads if number == layer and self.denoiser]:
            if self.denoiser == "dope_nope":
                turned[head] = x[head]
            elif self.denoiser == "dope_gaussian":
                noise = standard_normal(42, layer, [head], side, torch.arange(len(at)), x.shape[-1])[:, 0]
                turned[head][:, own] *= noise[:, own]
            else:
                low = self._shipped(layer)[0][bands] <= math.tau / self.length
                turned[head][:, own if self.denoiser == "dope_all" else own[low.repeat(2)]] = 0
        return turned

    def _attention(self, module, query, key, value, mask, scaling, sliding_window=None, **options):
        layer, q, at = module.layer_idx, query[0].double(), torch.arange(query.shape[2])
        k, v = (x[0].double().repeat_interleave(len(q) // x.shape[1], 0) for x in (key, value))
        behind, shipped, own = at[:, None] - at, self._shipped(layer)[:2], torch.cat(self._pairs(layer)[1:])
        acts = not sliding_window and len(own) > 0
        rope = self._scaled(layer) if acts else shipped
        logits = torch.zeros(len(q), len(at), len(at), dtype=torch.float64)
        for pairs, query_at, key_at in self._placements(at) if acts else [(behind >= 0, at, at)]:
            keys = self._encoded(k, layer, "key", key_at, rope)
            logits = torch.where(pairs, self._encoded(q, layer, "query", query_at, rope) @ keys.mT, logits)
        logits *= scaling
        if acts and self.logit_scale == "logn":
            logits *= ((at[:, None] + 1.0).log() / math.log(self.length)).clamp(min=1)
        if self.config.model_type == "gemma2":
            logits = (logits / self.config.attn_logit_softcapping).tanh() * self.config.attn_logit_softcapping
        weights = logits.exp() * ((behind >= 0) & (behind < (sliding_window or len(at))))
        sink = module.sinks.double().exp()[:, None, None] if self.config.model_type == "gpt_oss" else 0
        for side, x in (("query", q), ("key", k)) if len(own) else ():
            turned = self._turned(x, layer, at, *rope), self._turned(x, layer, at, *shipped)
            for stage, y in zip(("pre_ntk", "post_ntk", "post_rope"), (x, *turned), strict=True):
                self.vectors |= {(stage, side, layer, head): y[head][:, own] for head in range(len(q))}
        output = weights / (weights.sum(-1, keepdim=True) + sink) @ v
        return output.transpose(0, 1)[None].to(query.dtype), None
