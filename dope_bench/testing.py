"""A check for anyone's method: the engine against one dense softmax, on a tiny random model."""

import math
from typing import Any

import numpy as np
import torch
import transformers
from torch import Tensor

from dope_bench.engine.architecture import Architecture, describe
from dope_bench.engine.encoding import is_placed
from dope_bench.engine.engine import Engine
from dope_bench.engine.patch import attending, input_device, patched
from dope_bench.engine.requests import Generation
from dope_bench.engine.scheduler import Limits
from dope_bench.errors import DopeError
from dope_bench.methods.base import Mask, Region, Rewrite, Rope, Site
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings

_HEADS = ((0, 1), (1, 0), (1, 3))
_REPLY = 24
_LONGEST = 4096
"""The dense computation holds length × length logits."""


def tiny_llama(train_length: int = 48) -> Any:
    """Float32, two layers of four heads on two keys. The weights are large enough for position to matter."""
    sizes: dict[str, Any] = {"hidden_size": 64, "intermediate_size": 96, "num_hidden_layers": 2}
    sizes |= {"num_attention_heads": 4, "num_key_value_heads": 2, "vocab_size": 512}
    config = transformers.LlamaConfig(**sizes, max_position_embeddings=train_length, initializer_range=0.2)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return transformers.AutoModelForCausalLM.from_config(config, dtype=torch.float32).eval()


def check_method(model: Any = None, tolerance: float = 2e-3, **model_args: Any) -> float:
    """Raise AssertionError unless the engine's logits equal the dense ones. Returns the largest gap.

    `model_args` are those of `--model dope`, such as `plugin` and `method`. The prompts share prefixes, reach
    every region, and run in several batches, orders and chunk sizes. So a method fails here if its result
    for a token depends on which others share the call. Unless `target_length` is given, it is also tried at
    L and at L/8, as a short task would run it.
    """
    model, settings = model or tiny_llama(), Settings.parse(model_args)
    trained = settings.train_length or model.config.max_position_embeddings
    longest = _reaching_every_region(settings, trained)
    inside = () if settings.target_length else (trained, max(trained // 8, 2))
    gaps = []
    for method in (longest, *(Method.base(settings, trained, target) for target in inside)):
        if settings.is_dope:
            method = method.denoising(settings, _HEADS if settings.heads is None else settings.heads)
        gaps.append(_largest_gap(model, method, min(method.target_length, longest.target_length), tolerance))
    return max(gaps)


def _largest_gap(model: Any, method: Method, total: int, tolerance: float) -> float:
    """Between the engine's logits and the dense ones, on prompts and replies of up to `total` tokens."""
    reply = min(_REPLY, total // 2)
    length, random = total - reply, np.random.default_rng(0)
    trunk, other = random.integers(3, model.config.vocab_size, (2, length), dtype=np.int32)
    prompts = [trunk, trunk[:5], *(np.append(trunk[:cut], other[cut:]) for cut in (length // 3, length - 4))]
    worst = 0.0
    for limits, order in ((Limits(), 1), (Limits(prefill_chunk=length // 3 + 1, max_rows=2), -1)):
        for tokens, got in _decoded(Engine(model, limits), method, prompts[::order], reply):
            gap = float((got.cpu() - dense_logits(model, method, tokens)[-reply:].cpu()).abs().max())
            if not gap <= tolerance:
                raise AssertionError(
                    f"Under {method.key()}, the engine's logits are {gap:.3g} from the dense ones, with "
                    f"{limits}. Does the method's result for a token depend on anything but that token?"
                )
            worst = max(worst, gap)
    return worst


def dense_logits(model: Any, method: Method, tokens: list[int]) -> Tensor:
    """[tokens, vocabulary], with attention in float64 over whole length × length matrices."""
    architecture = describe(model)
    for layer in architecture.layers:
        if not is_placed(layer) or len(layer.rotating) < layer.width or layer.interleaved:
            raise DopeError("The dense check takes a model that attends as Llama does, such as tiny_llama().")

    def attention(layer: int, q: Tensor, k: Tensor, v: Tensor, options: dict[str, Any]) -> Tensor:
        k, values = (x.cpu().repeat_interleave(q.shape[1] // x.shape[1], 1) for x in (k, v))
        weights = _logits(architecture, method, layer, q.cpu(), k).softmax(-1)
        return torch.einsum("hij,jhd->ihd", weights, values.double()).to(v)

    with patched(model, architecture.rotary), attending(attention):
        return model(torch.tensor([tokens], device=input_device(model)), use_cache=False).logits[0].float()


def _logits(architecture: Architecture, method: Method, layer: int, q: Tensor, k: Tensor) -> Tensor:
    """Unrotated queries and keys [N, H, d] → [H, N, N]."""
    shipped = architecture.shipped(architecture.layers[layer].kind, method.target_length)
    index, heads = torch.arange(len(q)), [head for number, head in method.heads if number == layer]
    hooks = method._denoiser_hooks

    def encoded(x: Tensor, number: int, side: str) -> Tensor:
        positions = method._scaling_hooks.by_band(
            getattr(method.regions[number], side), index, len(shipped.theta)
        )
        rotated = _rotated(x, positions, method.scale(shipped))
        if heads and isinstance(method.denoiser, Mask):
            rotated[:, heads] *= ~hooks.removed(method.denoiser, shipped)
        if heads and isinstance(method.denoiser, Rewrite):
            site = Site(layer, heads, side, index, number)
            changed = hooks.rewritten(method.denoiser, x[:, heads], rotated[:, heads].float(), site)
            rotated[:, heads] = changed.double()
        return rotated

    logits = torch.full((q.shape[1], len(q), len(q)), -math.inf, dtype=torch.float64)
    for number, region in enumerate(method.regions):
        pair = encoded(q, number, "query"), encoded(k, number, "key")
        logits = torch.where(
            _holds(region, index[:, None], index), torch.einsum("ihd,jhd->hij", *pair), logits
        )
    by_position = method.query_scale(index)
    return (
        logits
        * architecture.layers[layer].scale
        * (method.logit_factor if by_position is None else by_position[:, None])
    )


def _holds(region: Region, i: Tensor, j: Tensor) -> Tensor:
    distance = i // region.block - j // region.block
    within = (region.start <= distance) & (distance < (region.stop or math.inf))
    return within & (j <= i) & (j < (region.first_keys or math.inf))


def _rotated(x: Tensor, positions: Tensor, rope: Rope) -> Tensor:
    turn = torch.exp(1j * positions.double()[:, None] * rope.theta.double())
    z = torch.complex(*x.double().chunk(2, -1)) * turn * torch.where(rope.theta == 0, 1, rope.factor)
    return torch.cat((z.real, z.imag), -1)


def _reaching_every_region(settings: Settings, train_length: int) -> Method:
    method = Method.base(settings, train_length, settings.target_length or max(3 * train_length, 96))
    last = method.regions[-1]
    needed = (last.stop or last.start) * last.block + 2 * _REPLY
    if needed > method.target_length and not settings.target_length:
        method = Method.base(settings, train_length, needed)
    if not 2 * _REPLY <= method.target_length <= _LONGEST:
        raise DopeError(
            f"The dense check runs on {2 * _REPLY} to {_LONGEST:,} tokens, and these settings call for "
            f"{method.target_length:,}. Change the lengths, or the method's own sizes."
        )
    return method


def _decoded(
    engine: Engine, method: Method, prompts: list[np.ndarray], budget: int
) -> list[tuple[list[int], Tensor]]:
    """For each prompt: it and its reply but for the last token, and the logits behind each token."""
    logits: list[dict[int, Tensor]] = [{} for _ in prompts]
    replies: dict[int, list[int]] = {}

    def request(number: int) -> Generation:
        def choose(scores: Tensor, reply: list[int]) -> int:
            logits[number][len(reply)] = scores.clone()
            return int(scores.argmax())

        return Generation(prompts[number], budget, lambda _: False, choose)

    engine.quiet = True
    engine.generate(method, [request(number) for number in range(len(prompts))], replies.__setitem__)
    return [
        ([*prompt.tolist(), *replies[number][:-1]], torch.stack([logits[number][n] for n in range(budget)]))
        for number, prompt in enumerate(prompts)
    ]
