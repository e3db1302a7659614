"""Wrap a model's `forward`, so that each call attends as a method says. Between calls the model is stock."""

import inspect
import logging
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from contextvars import ContextVar
from functools import partial, update_wrapper
from typing import Any

import torch
from torch import Tensor, nn
from transformers import DynamicCache, StoppingCriteria

from dope_bench.engine import applied_cache as inputs
from dope_bench.engine.applied_cache import CACHE_NAMES, Batch, BatchPass, MethodCache, Replays
from dope_bench.engine.cuda import attention as launch
from dope_bench.engine.encoding import Encoding
from dope_bench.engine.engine import Engine
from dope_bench.engine.forward import Runner
from dope_bench.engine.patch import (
    attending,
    decoder_of,
    evaluating,
    input_device,
    is_routed,
    routed,
    unwrap,
)
from dope_bench.engine.pool import Indices
from dope_bench.engine.shape import refusing, unsupported
from dope_bench.engine.verify import Probe
from dope_bench.errors import DopeError
from dope_bench.methods.method import Method
from dope_bench.patching import override

log = logging.getLogger(__name__)


# Where each row of one call to `generate` ends: at the target length, counted in its real tokens.


class AtTarget(StoppingCriteria):
    """`generate` goes on feeding a row that has ended, and feeds drafts past the end, but keeps neither."""

    def __init__(self, target: int) -> None:
        self._target = target
        self.ends: Tensor | None = None
        """[B]: the column at which each row is full. None until `generate` has prepared its inputs."""

    def begin(self, prepared: Mapping[str, Any]) -> None:
        """`prepared` is what `generate` makes its logits processors from. Its configuration is a copy."""
        config, given = prepared["generation_config"], prepared["encoder_input_ids"]
        if config.assistant_early_exit is not None:
            raise inputs.refusal("skip layers, as assistant_early_exit does", "Leave it out.")
        if (mask := prepared["model_kwargs"].get("attention_mask")) is None:  # It drops a mask of ones.
            mask = torch.ones(1, getattr(config, "_mask_length", None) or given.shape[1], device=given.device)
        lengths = mask.count_nonzero(1)
        inputs.require_room(int(lengths.max()), self._target)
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


# Wrap a model's `forward`, so that each call attends as a method says. Between calls the model is stock.


Forward = Callable[..., Any]

_HELD = "_dope_bench_method"
_LOCKS: dict[int, threading.RLock] = {}
"""By the id of a configuration. A pass changes that, so the threads that share it take turns."""
_running: ContextVar[object] = ContextVar("running", default=None)
_replays: ContextVar[Replays | None] = ContextVar("replays", default=None)
_ending: ContextVar[tuple[object, AtTarget] | None] = ContextVar("ending", default=None)
"""Inside `generate`: whose call it is, and where its rows end."""


class AppliedForward:
    """Puts `method` into `model`, its base model and its decoder at once, until `remove`."""

    def __init__(self, runner: Runner, method: Method) -> None:
        self._runner, self._architecture, self._method = runner, runner.architecture, method
        self._model = model = unwrap(runner.model)
        self._key, self._decoder = method.key(), decoder_of(model)
        self._encodings = [runner.encoding(method)]
        """Under `longrope` there are two: for the rows up to its switch, and for those past it."""
        if (switch := self._architecture.switch) is not None:
            shipped = map(self._architecture.shipped_at, (switch, switch + 1))
            self._encodings = [Encoding(own, method, self._encodings[0].encode) for own in shipped]
        self._wrapped: list[tuple[nn.Module, str, Forward, Forward | None]] = []
        """A module, the name of its method, our wrapper, and any attribute of that name that it had."""
        for module in dict.fromkeys((model, model.base_model, self._decoder)):
            self._wrap(
                module, "forward", partial(self._call, module.forward, _parameters(module), module is model)
            )
        self._wrap(model, "save_pretrained", partial(self._save, model.save_pretrained))
        if model.can_generate():
            for name, wrapper in (
                ("generate", self._generate),
                ("_get_logits_processor", self._processors),
                ("_get_stopping_criteria", self._criteria),
            ):
                self._wrap(model, name, partial(wrapper, getattr(model, name)))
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

    def _wrap(self, module: nn.Module, name: str, wrapper: Forward) -> None:
        """`generate` reads the signature. A partial, unlike a closure, follows a deep copy of the model."""
        self._wrapped.append((module, name, wrapper, vars(module).get(name)))
        vars(module)[name] = update_wrapper(wrapper, getattr(module, name))

    def _generate(self, generate: Forward, /, *args: Any, **kwargs: Any) -> Any:
        fits = launch.is_gpu(input_device(self._model)) and self._architecture.switch is None
        token = _replays.set(Replays(self._runner, self._encodings[0]) if fits else None)
        call = _ending.set((self, AtTarget(self._method.target_length)))
        try:
            return generate(*args, **kwargs)
        finally:
            _ending.reset(call)
            _replays.reset(token)

    @property
    def _at_target(self) -> AtTarget | None:
        """That of the call to this model's `generate` that is running."""
        call = _ending.get()
        return call[1] if call and call[0] is self and self._wrapped else None

    def _processors(self, make: Forward, /, *args: Any, **prepared: Any) -> Any:
        """The one step of `generate` that is given its settings, its inputs and their mask."""
        if self._at_target:
            self._at_target.begin(prepared)
        return make(*args, **prepared)

    def _criteria(self, make: Forward, /, *args: Any, **kwargs: Any) -> Any:
        criteria = make(*args, **kwargs)
        return type(criteria)([*criteria, self._at_target]) if self._at_target else criteria

    def _save(self, save: Forward, /, *args: Any, **kwargs: Any) -> Any:
        if self._wrapped:
            raise inputs.refusal(
                "be saved, since the method would be lost",
                "`dope-bench export --with-code` keeps it. To save the stock model, call remove() first.",
            )
        return save(*args, **kwargs)

    @torch.compiler.disable  # A pass is planned in numpy, from the values of its mask.
    def _call(self, forward: Forward, names: list[str], whole: bool, /, *args: Any, **kwargs: Any) -> Any:
        if not self._wrapped or _running.get() is self:
            return forward(*args, **kwargs)
        with _LOCKS.setdefault(id(self._model.config.get_text_config()), threading.RLock()):
            token = _running.set(self)
            try:
                return self._checked(forward, names, whole, dict(zip(names, args, strict=False), **kwargs))
            finally:
                _running.reset(token)

    def _checked(self, forward: Forward, names: list[str], whole: bool, arguments: dict[str, Any]) -> Any:
        """One call. It is `whole` if it is to the model itself, and not to a part."""
        if is_routed(self._model):
            raise DopeError(
                f"This model is under {self._key}, by dope_bench.apply, so --model dope cannot give it "
                "another method. Call remove() on the handle first, or evaluate it with --model hf."
            )
        if self._decoder.training:
            raise inputs.refusal("run in training mode", "Call model.eval(), or remove() to train it.")
        inputs.require_text(arguments, self._model.config)
        tokens, cache = inputs.new_tokens(arguments), self._cache(names, arguments)
        past = torch.ones(len(tokens), 0, dtype=torch.bool)
        if cache is not None and cache.get_seq_length() and len(past := cache.real) != len(tokens):
            raise inputs.refusal(f"add {len(tokens)} rows to a cache of {len(past)}", "Start a new cache.")
        real = inputs.real_tokens(arguments.get("attention_mask"), past, tokens.shape[1])
        lengths = inputs.lengths_of(real)
        if not self._at_target or self._at_target.ends is None:
            inputs.require_room(lengths.max(), self._method.target_length)
        if self._architecture.stateful:
            inputs.require_unbroken(real)
        positions = inputs.positions_of(real, tokens.shape[1], arguments.get("position_ids"))
        if arguments.get("position_ids") is None:
            arguments["position_ids"] = positions.to(input_device(self._model))
        if cache is not None and past.shape[1] and self._crosses_switch(inputs.lengths_of(past), lengths):
            self._fill_again(cache, real[:, : past.shape[1]], lengths)
        run = partial(self._pass, partial(forward, **arguments), cache, real, tokens, lengths)
        replays = _replays.get()
        if whole and replays and replays.runner is self._runner and cache is not None and past.shape[1]:
            return replays.run(run, arguments, cache, real, tokens)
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

    def _crosses_switch(self, before: Indices, after: Indices) -> bool:
        switch = self._architecture.switch
        return switch is not None and bool(((before > switch) != (after > switch)).any())

    def _fill_again(self, cache: MethodCache, real: Tensor, lengths: Indices) -> None:
        """Under `longrope`, a row that passes the switch needs its past computed with the other factors."""
        tokens, device = cache.tokens, input_device(self._model)
        if (tokens < 0).any():
            raise inputs.refusal("cross longrope's switch in a cache of inputs_embeds", "Give input_ids.")
        cache.reset()
        arguments = {
            "input_ids": tokens.to(device),
            "attention_mask": real.to(device),
            "position_ids": inputs.positions_of(real, real.shape[1], None).to(device),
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
        batch = getattr(cache, "batch", None) or Batch(len(real), {layer.window for layer in layers})
        encodings = [self._encodings[switch is not None and bool(length > switch)] for length in lengths]
        attention = BatchPass(encodings, batch, cache is not None, new, inputs.lengths_of(past))
        with routed(self._model, self._architecture.rotary), attending(attention), ExitStack() as stack:
            if cache is not None:
                cache.batch = batch
                stack.enter_context(override(cache, "in_pass", True))
            if launch.is_gpu(device := input_device(self._model)) and not torch.is_grad_enabled():
                stack.enter_context(self._runner.shortcuts.taken(not torch.is_autocast_enabled(device.type)))
            for module in (mixer.module for mixer in self._architecture.mixers if not new.all()):
                stack.enter_context(override(module, "forward", partial(_unpadded, module.forward, new)))
            output = run()
        if cache is not None:
            cache.record(real, tokens)
        if attention.layers_seen != sum(layer.attends for layer in layers):
            raise inputs.refusal("run with layers that were changed or skipped", "Apply the method again.")
        return output


def _unpadded(forward: Forward, real: Tensor, hidden_states: Tensor, *args: Any, **kwargs: Any) -> Any:
    """Keep padding out of a layer's state. transformers does so only in some passes, by its release."""
    return forward(hidden_states * real.to(hidden_states.device).unsqueeze(-1), *args, **kwargs)


def _parameters(module: nn.Module) -> list[str]:
    return list(inspect.signature(type(module).forward).parameters)[1:]


def _cache_name(parameters: list[str]) -> str:
    return next((name for name in CACHE_NAMES if name in parameters), CACHE_NAMES[0])


# The load check of a model under `AppliedForward`, whose own code now handles the cache and the padding.


_PADDING = 3
_TIMES_ENGINE = 3
"""Where rounding alone moves the engine's logits, the gap here may be this many times that."""


def compare_with_stock(engine: Engine, overrule: bool = False) -> None:
    """Refuse the model unless a padded row, in three passes on one cache, gives the stock logits."""
    model, probe = engine.runner.model, Probe(engine.runner)
    ids = torch.nn.functional.pad(probe.ids, (_PADDING, 0), value=int(probe.ids[0, 0]))
    mask = (torch.arange(ids.shape[1], device=ids.device) >= _PADDING).long().unsqueeze(0)
    forward = AppliedForward(engine.runner, probe.method)
    try:
        with refusing(model.config, "it fails with a method's keys in its cache"), evaluating(model):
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
        if not overrule:
            raise unsupported(model.config, f"{difference} (load_check=warn runs it all the same)")
        log.warning("Going on under load_check=warn, though %s. Replies may be wrong.", difference)
