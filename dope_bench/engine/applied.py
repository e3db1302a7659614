"""Wrap a model's `forward`, so that each call attends as a method says. Between calls the model is stock."""

import inspect
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from contextvars import ContextVar
from functools import partial, update_wrapper
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from transformers import DynamicCache, StoppingCriteria

from dope_bench.engine import cuda, patch
from dope_bench.engine.applied_cache import (
    CACHE_NAMES,
    BatchAttention,
    GraphDecoder,
    MethodCache,
    PaddedBatch,
    lengths_of,
    refusal,
)
from dope_bench.engine.engine import Engine
from dope_bench.engine.forward import Runner
from dope_bench.engine.patch import Forward
from dope_bench.engine.pool import Indices
from dope_bench.engine.shape import refusing
from dope_bench.engine.verify import Probe, refuse_or_warn
from dope_bench.errors import DopeError
from dope_bench.methods.method import Method
from dope_bench.patching import override

_TEXT_INPUTS = (
    *("input_ids", "inputs_embeds", "attention_mask", "position_ids", "cache_position", "per_layer_inputs"),
    *("labels", "shift_labels", "num_items_in_batch", "logits_to_keep"),
)
_PADDING = 3
_TIMES_ENGINE = 3
"""Where rounding alone moves the engine's logits, the load check's gap here may be this many times that."""
_HELD = "_dope_bench_method"
_LOCKS: dict[int, threading.RLock] = {}
"""By the id of a configuration. A pass changes that, so the threads that share it run one at a time."""
_running: ContextVar[object] = ContextVar("running", default=None)
_generating: ContextVar["GenerateCall | None"] = ContextVar("generating", default=None)


class GenerateCall(StoppingCriteria):
    """One call to `generate`. As a criterion, it ends each row at the target length, in real tokens.

    `generate` goes on feeding a row that has ended, and feeds drafts past the end, but keeps neither.
    """

    def __init__(self, owner: object, target: int, graphs: GraphDecoder | None) -> None:
        self.owner, self._target, self.graphs = owner, target, graphs
        self.ends: Tensor | None = None
        """[B]: the column at which each row is full. None until `generate` has prepared its inputs."""

    def begin(self, prepared: Mapping[str, Any]) -> None:
        """`prepared` is what `generate` makes its logits processors from. Its configuration is a copy."""
        config, given = prepared["generation_config"], prepared["encoder_input_ids"]
        if config.assistant_early_exit is not None:
            raise refusal("skip layers, as assistant_early_exit does", "Leave it out.")
        if (mask := prepared["model_kwargs"].get("attention_mask")) is None:  # It drops a mask of ones.
            mask = torch.ones(1, getattr(config, "_mask_length", None) or given.shape[1], device=given.device)
        lengths = mask.count_nonzero(1)
        _require_room(int(lengths.max()), self._target)
        ends = prepared["input_ids_seq_length"] + (self._target - lengths).clamp(min=1)
        if config._pad_token_tensor is None:  # With nothing to fill a row up, all must end together.
            ends = ends.min()[None]
        else:
            self.eos_token_id = None  # `generate` pads finished rows only if a criterion has this name.
        self.ends, config.max_length = ends, min(config.max_length, int(ends.max()))

    def __call__(self, input_ids: Any, scores: Any, **kwargs: Any) -> Any:
        assert self.ends is not None
        full = self.ends.to(input_ids.device) <= input_ids.shape[1]
        return full.repeat_interleave(len(input_ids) // len(full))  # Beam search asks of several candidates.


class AppliedForward:
    """Puts `method` into `model`, its base model and its decoder at once, until `remove`."""

    def __init__(self, runner: Runner, method: Method) -> None:
        self._runner, self._architecture, self._method = runner, runner.architecture, method
        self._model = model = patch.unwrap(runner.model)
        self._key, self._decoder = method.key(), patch.decoder_of(model)
        self._encodings = [runner.encoding(method, long) for long in (False, True)]
        """For the rows up to the switch of `longrope`, if there is one, and for those past it."""
        self._wrapped: list[tuple[nn.Module, str, Forward, Forward | None]] = []
        """A module, the name of its method, our wrapper, and any attribute of that name that it had."""
        for module in dict.fromkeys((model, model.base_model, self._decoder)):
            self._wrap(module, "forward", self._call, _parameters(module), module is model)
        self._wrap(model, "save_pretrained", self._save)
        if model.can_generate():
            self._wrap(model, "generate", self._generate)
            self._wrap(model, "_get_logits_processor", self._processors)
            self._wrap(model, "_get_stopping_criteria", self._criteria)
        vars(model)[_HELD] = self._key

    @staticmethod
    def held_by(model: Any) -> str | None:
        """The key of the method that `model` is under."""
        return vars(model).get(_HELD)

    def remove(self) -> None:
        """A wrapper that other code has wrapped in turn stays, and from now on does nothing."""
        if self._wrapped:
            del vars(self._model)[_HELD]
        while self._wrapped:
            module, name, wrapper, before = self._wrapped.pop()
            if vars(module).get(name) is wrapper:
                del vars(module)[name]
                vars(module).update({name: before} if before else {})

    def _wrap(self, module: nn.Module, name: str, function: Forward, *arguments: Any) -> None:
        """`generate` reads the signature. A partial, unlike a closure, follows a deep copy of the model."""
        stock = getattr(module, name)
        wrapper = update_wrapper(partial(function, stock, *arguments), stock)
        self._wrapped.append((module, name, wrapper, vars(module).get(name)))
        vars(module)[name] = wrapper

    def _generate(self, generate: Forward, /, *args: Any, **kwargs: Any) -> Any:
        fits = cuda.is_gpu(patch.input_device(self._model)) and self._architecture.switch is None
        graphs = GraphDecoder(self._runner, self._encodings[0]) if fits else None
        with patch.setting(_generating, GenerateCall(self, self._method.target_length, graphs)):
            return generate(*args, **kwargs)

    def _generate_call(self) -> GenerateCall | None:
        """The call to this model's `generate` that is running."""
        call = _generating.get()
        return call if call and call.owner is self and self._wrapped else None

    def _processors(self, make: Forward, /, *args: Any, **prepared: Any) -> Any:
        """The one step of `generate` that is given its settings, its inputs and their mask."""
        if call := self._generate_call():
            call.begin(prepared)
        return make(*args, **prepared)

    def _criteria(self, make: Forward, /, *args: Any, **kwargs: Any) -> Any:
        criteria, call = make(*args, **kwargs), self._generate_call()
        return type(criteria)([*criteria, call]) if call else criteria

    def _save(self, save: Forward, /, *args: Any, **kwargs: Any) -> Any:
        if self._wrapped:
            raise refusal(
                "be saved, since the method would be lost",
                "`dope-bench export --with-code` keeps it. To save the stock model, call remove() first.",
            )
        return save(*args, **kwargs)

    @torch.compiler.disable  # A pass is planned in numpy, from the values of its mask.
    def _call(self, forward: Forward, names: list[str], whole: bool, /, *args: Any, **kwargs: Any) -> Any:
        if not self._wrapped or _running.get() is self:
            return forward(*args, **kwargs)
        lock = _LOCKS.setdefault(id(self._model.config.get_text_config()), threading.RLock())
        with lock, patch.setting(_running, self):
            return self._checked(forward, names, whole, dict(zip(names, args, strict=False), **kwargs))

    def _checked(self, forward: Forward, names: list[str], whole: bool, arguments: dict[str, Any]) -> Any:
        """One call. It is `whole` if it is to the model itself, and not to a part."""
        if patch.is_routed(self._model):
            raise DopeError(
                f"This model is under {self._key}, by dope_bench.apply, so --model dope cannot give it "
                "another method. Call remove() on the handle first, or evaluate it with --model hf."
            )
        if self._decoder.training:
            raise refusal("run in training mode", "Call model.eval(), or remove() to train it.")
        _require_text(arguments, self._model.config)
        tokens, cache = _new_tokens(arguments), self._cache(names, arguments)
        past = torch.ones(len(tokens), 0, dtype=torch.bool)
        if cache is not None and cache.get_seq_length() and len(past := cache.real) != len(tokens):
            raise refusal(f"add {len(tokens)} rows to a cache of {len(past)}", "Start a new cache.")
        real = _real_tokens(arguments.get("attention_mask"), past, tokens.shape[1])
        lengths, call = lengths_of(real), self._generate_call()
        if not call or call.ends is None:
            _require_room(lengths.max(), self._method.target_length)
        if self._architecture.stateful:
            _require_unbroken(real)
        positions = _positions_of(real, tokens.shape[1], arguments.get("position_ids"))
        if arguments.get("position_ids") is None:
            arguments["position_ids"] = positions.to(patch.input_device(self._model))
        run = partial(self._pass, partial(forward, **arguments), cache, real, tokens, lengths)
        if cache is None or not past.shape[1]:
            return run()
        switch = self._architecture.switch
        if switch is not None and ((lengths_of(past) > switch) != (lengths > switch)).any():
            self._fill_again(cache, real[:, : past.shape[1]], lengths)
        if whole and call and call.graphs:
            return call.graphs.run(run, arguments, cache, real, tokens)
        return run()

    def _cache(self, names: list[str], arguments: dict[str, Any]) -> MethodCache | None:
        """The cache that the model is given. If it would make one itself, it is given one."""
        cache = next((arguments[name] for name in CACHE_NAMES if arguments.get(name) is not None), None)
        if cache is None:
            config, wanted = self._model.config.get_text_config(), arguments.get("use_cache")
            if not (getattr(config, "use_cache", False) if wanted is None else wanted):
                arguments["use_cache"] = False
                return None
            cache = DynamicCache(config=config)
            for name in CACHE_NAMES:
                arguments.pop(name, None)
            arguments[_cache_name(names)] = cache
        return MethodCache.adopt(cache, self._key, len(self._architecture.layers))

    def _fill_again(self, cache: MethodCache, real: Tensor, lengths: Indices) -> None:
        """Under `longrope`, a row that passes the switch needs its past computed with the other factors."""
        tokens, device = cache.tokens, patch.input_device(self._model)
        if (tokens < 0).any():
            raise refusal("cross longrope's switch in a cache of inputs_embeds", "Give input_ids.")
        cache.reset()
        arguments = {
            "input_ids": tokens.to(device),
            "attention_mask": real.to(device),
            "position_ids": _positions_of(real, real.shape[1], None).to(device),
            _cache_name(_parameters(self._decoder)): cache,
        }
        run = partial(self._decoder, **arguments, use_cache=True)
        MethodCache.adopt(cache, self._key, len(self._architecture.layers))
        self._pass(run, cache, real, tokens, lengths)

    def _pass(
        self,
        run: Callable[[], Any],
        cache: MethodCache | None,
        real: Tensor,
        tokens: Tensor,
        lengths: Indices,
    ) -> Any:
        past, new = real.tensor_split([real.shape[1] - tokens.shape[1]], 1)
        layers, switch = self._architecture.layers, self._architecture.switch
        batch = getattr(cache, "batch", None) or PaddedBatch(len(real), {layer.window for layer in layers})
        encodings = [self._encodings[switch is not None and bool(length > switch)] for length in lengths]
        attention = BatchAttention(encodings, batch, cache is not None, new, lengths_of(past))
        with patch.routed(self._model, self._architecture.rotary), ExitStack() as stack:
            stack.enter_context(patch.attending(attention))
            if cache is not None:
                cache.batch = batch
                stack.enter_context(override(cache, "in_pass", True))
            if cuda.is_gpu(device := patch.input_device(self._model)) and not torch.is_grad_enabled():
                stack.enter_context(self._runner.shortcuts.taken(not torch.is_autocast_enabled(device.type)))
            for module in (mixer.module for mixer in self._architecture.mixers if not new.all()):
                stack.enter_context(override(module, "forward", partial(_unpadded, module.forward, new)))
            output = run()
        if cache is not None:
            cache.record(real, tokens)
        if attention.layers_seen != sum(layer.attends for layer in layers):
            raise refusal("run with layers that were changed or skipped", "Apply the method again.")
        return output


def _unpadded(forward: Forward, real: Tensor, hidden_states: Tensor, *args: Any, **kwargs: Any) -> Any:
    """Keep padding out of a layer's state. transformers does so only in some passes, by its release."""
    return forward(hidden_states * real.to(hidden_states.device).unsqueeze(-1), *args, **kwargs)


def _parameters(module: nn.Module) -> list[str]:
    return list(inspect.signature(type(module).forward).parameters)[1:]


def _cache_name(parameters: list[str]) -> str:
    return next((name for name in CACHE_NAMES if name in parameters), CACHE_NAMES[0])


def compare_with_stock(engine: Engine, warn_only: bool = False) -> None:
    """Refuse the model unless a padded row, in three passes on one cache, gives the stock logits."""
    model, probe = engine.runner.model, Probe(engine.runner)
    ids = torch.nn.functional.pad(probe.ids, (_PADDING, 0), value=int(probe.ids[0, 0]))
    mask = (torch.arange(ids.shape[1], device=ids.device) >= _PADDING).long().unsqueeze(0)
    forward = AppliedForward(engine.runner, probe.method)
    try:
        with refusing(model.config, "it fails with a method's keys in its cache"), patch.evaluating(model):
            logits, cache, start = [], dict[str, object](), 0
            for stop in (ids.shape[1] // 2 + 1, ids.shape[1] - 1, ids.shape[1]):
                output = model(
                    input_ids=ids[:, start:stop], attention_mask=mask[:, :stop], use_cache=True, **cache
                )
                name = next(name for name in CACHE_NAMES if name in output)
                cache, start = {name: output[name]}, stop
                logits.append(output.logits[0])
    finally:
        forward.remove()
    gap = probe.gap_of(torch.cat(logits[1:]))
    if not gap <= max(probe.tolerance, _TIMES_ENGINE * engine.load_check["gap"]):
        difference = f"with padding and a cache, its logits differ from its stock forward's by {gap:.1%}"
        refuse_or_warn(model.config, difference, warn_only)


def _require_text(arguments: Mapping[str, Any], config: Any) -> None:
    """Refuse all but causal attention over text. Images, say, get positions and masks of their own."""
    if arguments.get("output_attentions", getattr(config, "output_attentions", False)):
        raise refusal("give output_attentions, which it never writes out", "Use `dope-bench inspect`.")
    if arguments.get("is_causal") is False:
        raise refusal("take is_causal=False", "Leave it out.")
    for name, value in arguments.items():
        if name.endswith("token_type_ids"):
            given = isinstance(value, Tensor) and bool(value.any())
        else:
            given = isinstance(value, Tensor) or (isinstance(value, Mapping | list) and bool(value))
        if given and name not in _TEXT_INPUTS:
            raise refusal(f"take {name}", "Give it text alone, one sequence to a row.")


def _require_room(length: int, target: int) -> None:
    if length > target:
        raise DopeError(
            f"A sequence of {length:,} tokens is over the target_length of {target:,} that the method was "
            "set for. Shorten it, or apply or export the method with a greater target_length."
        )


def _new_tokens(arguments: Mapping[str, Any]) -> Tensor:
    """[B, n] on the CPU: the ids, or −1 for embeddings."""
    if (embeddings := arguments.get("inputs_embeds")) is not None:
        return torch.full(embeddings.shape[:2], -1)
    if (ids := arguments.get("input_ids")) is None or ids.dim() != 2 or not ids.numel():
        raise refusal("run without input_ids of the shape [rows, tokens]", "Give those, or inputs_embeds.")
    return ids.to("cpu", torch.int64, copy=True)


def _real_tokens(mask: Any, past: Tensor, count: int) -> Tensor:
    """[B, past + count] booleans on the CPU, from `attention_mask` and the cache's own such record.

    The mask may hide the end of a cached row, such as the padding that `generate` fed it once it had ended.
    """
    rows, columns = past.shape
    if mask is None:
        return torch.cat((past, past.new_ones(rows, count)), 1)
    if not isinstance(mask, Tensor) or mask.shape != (rows, columns + count):
        given = f"of the shape {list(mask.shape)}" if isinstance(mask, Tensor) else "for each kind of layer"
        raise refusal(
            f"take an attention_mask {given}",
            f"Give one of {[rows, columns + count]}, with 0 for padding, for the cached and the new tokens.",
        )
    real = mask.bool().to("cpu", copy=True)
    kept = real[:, :columns]
    same = np.array_equal(kept.numpy(), past.numpy())
    if not (same or torch.equal(kept, past & (past.cumsum(1) <= kept.sum(1, keepdim=True)))):
        raise refusal(
            "take an attention_mask that differs from the one that filled its cache", "Start a new cache."
        )
    return real


def _positions_of(real: Tensor, count: int, given: Tensor | None) -> Tensor:
    """[B, count]: each new token's position, from its row's first real token. `given` must agree."""
    new = real.numpy()[:, -count:]
    positions = np.maximum(lengths_of(real[:, :-count])[:, None] + new.cumsum(1) - 1, 0)
    if given is not None and (given.shape[-1] != count or ((given.cpu().numpy() != positions) & new).any()):
        raise refusal(
            "take position_ids that do not count each row's real tokens from 0",
            "Leave them out, give one sequence to a row, and for `generate` pad on the left.",
        )
    return torch.from_numpy(positions)


def _require_unbroken(real: Tensor) -> None:
    """For a model with a state, which padding between two tokens would run through."""
    starts = real[:, 0].long() + (real[:, 1:] & ~real[:, :-1]).sum(1)
    if (starts > 1).any():
        raise refusal(
            "skip padding in the middle of a row, if its layers keep a state",
            "Pad on the left only, with a new cache.",
        )
