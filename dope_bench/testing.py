"""A check for anyone's method: the engine against one dense softmax, on a tiny random model."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import transformers
from torch import Tensor

from dope_bench.engine.architecture import describe
from dope_bench.engine.encoding import is_scaled
from dope_bench.engine.engine import Engine
from dope_bench.engine.patch import attending, input_device, patched
from dope_bench.engine.requests import Generation
from dope_bench.engine.scheduler import Limits
from dope_bench.errors import DopeError
from dope_bench.methods.base import Mask, Rewrite, Rope, Site
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings

_REPLY, _LONGEST = 24, 4096  # The dense computation holds length × length logits.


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

    `model_args` are those of `--model dope`. The prompts share prefixes, reach every region, and run in two
    orders and chunk sizes, so a method fails if its result for a token depends on the others in the call.
    Unless `target_length` is given, it is also tried at L and at L/8, as a short task would run it.
    """
    model, settings = model or tiny_llama(), Settings.parse(model_args)
    trained = settings.train_length or model.config.max_position_embeddings
    last = Method.base(settings, trained, least := settings.target_length or max(3 * trained, 96)).regions[-1]
    longest = settings.target_length or max(least, (last.stop or last.start) * last.block + 2 * _REPLY)
    if not 2 * _REPLY <= longest <= _LONGEST:
        limits = f"{2 * _REPLY} to {_LONGEST:,} tokens, not {longest:,}"
        raise DopeError(f"The dense check runs on {limits}. Change the lengths, or the method's own sizes.")
    gaps = []
    for target in [longest] if settings.target_length else [longest, trained, max(trained // 8, 2)]:
        method = Method.base(settings, trained, target)
        if settings.is_dope:
            method = method.denoising(settings, settings.heads or ((0, 1), (1, 0), (1, 3)))
        for tokens, got in _decode(model, method):
            gaps.append(float((got - dense_logits(model, method, tokens)[-len(got) :].cpu()).abs().max()))
            if not gaps[-1] <= tolerance:
                raise AssertionError(
                    f"Under {method.key()}, the engine's logits are {gaps[-1]:.3g} from the dense ones. "
                    "Does the method's result for a token depend on anything but that token?"
                )
    return max(gaps)


def _decode(model: Any, method: Method) -> Iterator[tuple[list[int], Tensor]]:
    """For each request: its tokens but the last, and the engine's logits behind each token of the reply."""
    budget = min(_REPLY, method.target_length // 2)
    length = method.target_length - budget
    trunk, other = np.random.default_rng(0).integers(3, model.config.vocab_size, (2, length), dtype=np.int32)
    prompts = [trunk, trunk[:5], *(np.append(trunk[:cut], other[cut:]) for cut in (length // 3, length - 4))]

    def request(prompt: np.ndarray, steps: dict[int, Tensor]) -> Generation:
        def choose(logits: Tensor, reply: list[int]) -> int:
            steps[len(reply)] = logits.to("cpu", copy=True)
            return int(logits.argmax())

        return Generation(prompt, budget, lambda _: False, choose)

    for limits, order in ((Limits(), 1), (Limits(prefill_chunk=length // 3 + 1, max_rows=2), -1)):
        asked: list[tuple[np.ndarray, dict[int, Tensor]]] = [(prompt, {}) for prompt in prompts[::order]]
        engine = Engine(model, limits)
        engine.quiet = True
        engine.serve(method, [request(*pair) for pair in asked], lambda number, reply: None)
        for prompt, steps in asked:
            logits = torch.stack([steps[step] for step in range(budget)])
            yield [*prompt.tolist(), *logits[:-1].argmax(-1).tolist()], logits


def dense_logits(model: Any, method: Method, tokens: list[int]) -> Tensor:
    """[tokens, vocabulary], with attention in float64 over whole length × length matrices."""
    architecture, index = describe(model), torch.arange(len(tokens))
    for layer in architecture.layers:
        if not is_scaled(layer) or len(layer.rotating) < layer.width or layer.interleaved:
            raise DopeError("The dense check takes a model that attends as Llama does, such as tiny_llama().")

    def attention(number: int, q: Tensor, k: Tensor, v: Tensor, options: dict[str, Any]) -> Tensor:
        layer, heads = architecture.layers[number], [head for at, head in method.heads if at == number]
        rope, scale = (
            architecture.pretrained_rope(layer.kind, method.target_length),
            method.query_scale(index),
        )
        q, k, values = (x.cpu().repeat_interleave(q.shape[1] // x.shape[1], 1) for x in (q, k, v))
        logits = torch.full((q.shape[1], len(q), len(q)), -math.inf, dtype=torch.float64)
        for at, region in enumerate(method.regions):
            queries = _encode(method, q, rope, Site(number, heads, "query", index, at))
            keys = _encode(method, k, rope, Site(number, heads, "key", index, at))
            distance = index[:, None] // region.block - index // region.block
            seen = (region.start <= distance) & (distance < (region.stop or math.inf))
            seen &= (index <= index[:, None]) & (index < (region.first_keys or math.inf))
            logits = torch.where(seen, torch.einsum("ihd,jhd->hij", queries, keys), logits)
        logits *= layer.scale * (method.logit_factor if scale is None else scale[:, None])
        return torch.einsum("hij,jhd->ihd", logits.softmax(-1), values.double()).to(v)

    with patched(model, architecture.rotary), attending(attention):
        return model(torch.tensor([tokens], device=input_device(model)), use_cache=False).logits[0].float()


def _encode(method: Method, x: Tensor, pretrained: Rope, site: Site) -> Tensor:
    """Rotate and denoise queries or keys [N, H, d] for one region, as complex numbers."""
    rope, heads = method.scale(pretrained), list(site.heads)
    mapping = getattr(method.regions[site.region], site.side)
    angles = method.positions(mapping, site.positions, len(rope.theta)).double()[:, None] * rope.theta
    z = torch.complex(*x.double().chunk(2, -1)) * torch.exp(1j * angles)
    z = z * torch.where(rope.theta == 0, 1, rope.factor)
    rotated = torch.cat((z.real, z.imag), -1)
    if heads and isinstance(method.denoiser, Mask):
        rotated[:, heads] *= ~method.removed(pretrained)
    if heads and isinstance(method.denoiser, Rewrite):
        rotated[:, heads] = method.rewritten(x[:, heads], rotated[:, heads].float(), site).double()
    return rotated
