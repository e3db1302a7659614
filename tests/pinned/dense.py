"""A dense reference for every method, written from the definitions and sharing no code with the package.

It works in float64 on whole length × length matrices, and rotates by complex multiplication. It draws its own
Gaussian noise, since cached replies depend on those very draws.
"""

import copy
import hashlib
import math
from statistics import NormalDist

import torch
from transformers import AttentionInterface
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

MOVING = ("dca", "self_extend", "jet_long", "rerope", "string", "lampe")


class Dense:
    def __init__(self, model, target, method="rope", base="dynamic_ntk", heads=(), **options):
        self.model = copy.deepcopy(model)
        self.method, self.heads, self.options = method, heads, options
        self.scaling = base if method.startswith("dope") else method
        self.length = options.get("train_length", model.config.max_position_embeddings)
        self.target, self.alpha = target, max(1, target / self.length)
        self.model.model.rotary_emb.register_forward_hook(
            lambda module, args, out: (torch.ones_like(out[0]), torch.zeros_like(out[1]))
        )
        self.model.config._attn_implementation = "dense_reference"

    @torch.no_grad()
    def logits(self, tokens):
        AttentionInterface.register("dense_reference", self.attention)
        return self.model(torch.tensor([list(map(int, tokens))]), use_cache=False).logits[0]

    def shipped(self, layer):
        rotary, config = self.model.model.rotary_emb, self.model.config
        prefix = "" if hasattr(rotary, "inv_freq") else f"{config.layer_types[layer]}_"
        return getattr(rotary, f"{prefix}inv_freq").double(), getattr(rotary, f"{prefix}attention_scaling")

    def scaled(self, layer):
        theta, factor = self.shipped(layer)
        d, alpha = 2 * len(theta), self.alpha
        if self.scaling == "pi":
            return theta / alpha, factor
        if self.scaling == "dynamic_ntk":
            s = alpha * alpha - alpha + 1
            return torch.tensor([t * s ** (-2 * f / (d - 2)) for f, t in enumerate(theta.tolist())]), factor
        if self.scaling == "ntk_by_parts":
            return torch.tensor([self.by_parts(t) for t in theta.tolist()]), factor
        if self.scaling == "yarn":
            stretch, attention = self.stock_yarn(layer, d)
            return theta * stretch, factor * attention
        if self.scaling == "mrrope":
            # Each band of YaRN's ramp is slowed by one more, and one larger, step than the band before it.
            stretch, attention = self.stock_yarn(layer, d)
            shares = (1 - stretch.double()) / (1 - 1 / alpha) if alpha > 1 else 0 * theta
            n = round(1 / float(shares[shares > 1e-4].min())) if alpha > 1 else 1
            steps = [sum(range(round(share * n) + 1)) / sum(range(n + 1)) for share in shares.tolist()]
            return theta / alpha ** torch.tensor(steps), factor * attention
        return theta, factor

    def by_parts(self, theta):
        wavelength = 2 * math.pi / theta
        if wavelength < self.length / 32:
            return theta
        if wavelength > self.length:
            return theta / self.alpha
        smooth = (self.length / wavelength - 1) / 31
        return (1 - smooth) * theta / self.alpha + smooth * theta

    def stock_yarn(self, layer, d):
        from transformers import LlamaConfig

        parameters = self.model.config.rope_parameters
        base = parameters.get("rope_theta") or parameters[self.model.config.layer_types[layer]]["rope_theta"]
        rule = {"rope_type": "yarn", "rope_theta": base, "factor": float(self.alpha)}
        rule["original_max_position_embeddings"] = self.length
        config = LlamaConfig(
            head_dim=d, rope_parameters=rule, max_position_embeddings=int(self.alpha * self.length)
        )
        theta, attention = ROPE_INIT_FUNCTIONS["yarn"](config)
        return theta * base ** (torch.arange(0, d, 2) / d), attention

    def placements(self, n, window):
        """(query positions, key positions, the pairs for which they hold). Near pairs come first."""
        i, big, get = torch.arange(n), self.length, self.options.get
        behind = i[:, None] - i[None, :]
        as_shipped = (
            self.alpha == 1 and not {"window", "group_size", "leak", "tail", "span"} & self.options.keys()
        )
        if window or self.scaling not in MOVING or (as_shipped and self.scaling not in ("dca", "string")):
            return [(i, i, behind >= 0)]
        if self.scaling == "dca":
            c = get("chunk_size", 3 * big // 4)
            ell = c - get("local_window", big // 8)
            delta = i[:, None] // ell - i[None, :] // ell
            return [
                (i % ell, i % ell, delta == 0),
                (torch.minimum(ell + i % ell, torch.tensor(c)), i % ell, delta == 1),
                (torch.full((n,), min(2 * ell - 1, c)), i % ell, delta >= 2),
            ]
        if self.scaling == "lampe":
            w, e, m, t = (
                get("window", big // 8),
                get("tail", big // 40),
                get("span", 3 * big // 8),
                self.target,
            )
            g = torch.tensor([p * (m - w - e) // (t - w - e) for p in range(max(n, w + 1))])
            middle = (g[:n] + w - g[w], g[:n], (w < behind) & (behind < t - e))
            return [(i, i, behind <= w), middle, (i - (t - m), i, behind >= t - e)]
        if self.scaling == "self_extend":
            w = get("window", big // 8)
            g = get("group_size") or math.ceil((self.target - w) / (big // 2 - w))
            near, query, key = behind < w, i // g + w - w // g, i // g
        elif self.scaling == "jet_long":
            g = get("group_size", math.ceil(self.target / big))
            near, query, key = behind <= get("window", big // 16), i // g, i // g
        elif self.scaling == "rerope":
            w, k = get("window", big // 4), get("leak")
            near = behind < w
            query, key = (w + (i.double() - w) / k, i.double() / k) if k else (torch.full((n,), w), 0 * i)
        else:
            s = get("shift", self.target // 3)
            near, query, key = behind < s, i - s + get("window", min(128, s // 16)), i
        return [(i, i, near), (query, key, ~near)]

    def denoise(self, raw, rotated, layer, head, side):
        if not self.method.startswith("dope") or (layer, head) not in self.heads:
            return rotated
        if self.method == "dope_all":
            return torch.zeros_like(rotated)
        if self.method == "dope_nope":
            return raw
        if self.method == "dope_parts":
            low = self.shipped(layer)[0] <= 2 * math.pi / self.length
            keep = ~low if self.options.get("bands", "low") == "low" else low
            return rotated * torch.cat([keep, keep])
        seed, (n, d) = self.options.get("noise_seed", 42), raw.shape
        noise = self.options.get("sigma", 1) * draws((seed, layer, head, side), n * d).view(n, d)
        return noise.double() * (1 if self.options.get("noise") == "replace" else rotated)

    def attention(self, module, query, key, value, mask, scaling, sliding_window=None, **_):
        layer, (_, heads, n, _) = module.layer_idx, query.shape
        if sliding_window and sliding_window >= self.model.config.max_position_embeddings:
            sliding_window = None
        rope = self.shipped(layer) if sliding_window else self.scaled(layer)
        placements = self.placements(n, sliding_window)
        if self.options.get("logit_scale") == "logn" and not sliding_window:
            scaling = scaling * torch.tensor([[max(1, math.log(i + 1, self.length))] for i in range(n)])
        elif (scale := self.options.get("logit_scale")) and not sliding_window:
            scaling = scaling * ((1 + math.log(self.alpha) / 10) ** 2 if scale == "yarn" else scale)
        behind = torch.arange(n)[:, None] - torch.arange(n)[None, :]
        visible = (behind >= 0) & (behind < (sliding_window or n))
        outputs = []
        for head in range(heads):
            group = head // (heads // key.shape[1])
            q, k, v = query[0, head].double(), key[0, group].double(), value[0, group].double()
            logits = torch.full((n, n), -math.inf, dtype=torch.float64)
            for query_at, key_at, pairs in placements:
                queries = self.denoise(q, rotate(q, query_at, *rope), layer, head, "query")
                keys = self.denoise(k, rotate(k, key_at, *rope), layer, head, "key")
                logits = torch.where(pairs & visible, queries @ keys.T * scaling, logits)
            outputs.append(logits.softmax(-1) @ v)
        return torch.stack(outputs, 1)[None].to(query.dtype), None


def rotate(x, positions, theta, factor):
    z = torch.complex(*x.chunk(2, -1)) * torch.exp(1j * positions[:, None] * theta.double()) * factor
    return torch.cat([z.real, z.imag], -1)


def draws(stream, count):
    """SplitMix64 from a hash of `stream`; the top 23 bits of each word go through the normal quantile."""
    start, values = int.from_bytes(hashlib.sha256(repr(stream).encode()).digest()[:8], "little"), []
    for index in range(count):
        word = (start + index * 0x9E3779B97F4A7C15) % 2**64
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
        values.append(NormalDist().inv_cdf(((word >> 41) + 0.5) / 2**23))
    return torch.tensor(values)
