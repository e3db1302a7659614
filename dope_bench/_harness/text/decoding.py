"""A request's generation arguments, read as `--model hf` reads them."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from lm_eval.models.utils import handle_stop_sequences, normalize_gen_kwargs

from dope_bench._engine.decoding.requests import Generation, Sampling
from dope_bench._engine.tree import TokenIds
from dope_bench._errors import DopeError, unknown
from dope_bench._harness.text.endings import Reply
from dope_bench._harness.text.stopping import Stop, StopAfterThinking
from dope_bench._harness.text.thinking import Thinking
from dope_bench._methods.api.arguments import parse_integer, parse_number


def _positive(name: str, value: Any) -> float:
    if not (number := parse_number(name, value)):
        raise DopeError(f"{name}={value!r} is not valid. Give a number above 0.")
    return number


def _ids(name: str, value: Any) -> list[int]:
    if not isinstance(value, list | tuple) or not value:
        raise DopeError(f"{name} needs a list of token ids where it has {value!r}.")
    return [parse_integer(name, token, 0) for token in value]


def _words(name: str, value: Any) -> list[list[int]]:
    return [_ids(name, word) for word in (value if isinstance(value, list | tuple) else [value])]


_share = partial(parse_number, high=1)
# Each argument with the value at which it does nothing, and its parser.
_PENALTIES: dict[str, tuple[object, Callable[[str, Any], Any]]] = {
    "repetition_penalty": (1, _positive),
    "no_repeat_ngram_size": (0, parse_integer),
    "bad_words_ids": ([], _words),
    "suppress_tokens": ([], _ids),
}
_WARPERS: dict[str, tuple[object, Callable[[str, Any], Any]]] = {
    "temperature": (1, _positive),
    "top_k": (0, parse_integer),
    "top_p": (1, _share),
    "min_p": (0, _share),
    "typical_p": (1, _share),
}
AGAINST_REPEATS = {"repetition_penalty": 1.0, "no_repeat_ngram_size": 0}
"""Turned off. These punish copying a needle, so our tasks never take them from a checkpoint."""
_FROM_CHECKPOINT = (*_PENALTIES, *_WARPERS, "min_new_tokens", "eos_token_id", "num_beams")
_ARGUMENTS = (*_FROM_CHECKPOINT, "until", "max_gen_toks", "max_length", "do_sample")
_DEFAULT_TOP_K = 50


class Decoding:
    """What a request gives, over the defaults in the checkpoint's `generation_config`."""

    def __init__(
        self,
        arguments: Mapping[str, Any],
        checkpoint: Any,
        tokenizer: Any,
        budget: int,
        think_end: str | int | None = None,
        ours: bool = False,
    ) -> None:
        self._think_end = think_end
        given = dict(normalize_gen_kwargs(dict(arguments), budget))
        for name in given:
            if name not in _ARGUMENTS:
                raise unknown("generation argument", name, _ARGUMENTS)
        shipped = {name: getattr(checkpoint, name, None) for name in _FROM_CHECKPOINT}
        shipped |= AGAINST_REPEATS if ours else {}
        values = {name: value for name, value in (shipped | given).items() if value is not None}
        if values.get("num_beams", 1) != 1:
            raise DopeError("--model dope has no beam search. Give --gen_kwargs num_beams=1.")
        self.samples = bool(values["do_sample"])
        if self.samples and not given.get("temperature"):
            raise DopeError("do_sample=True needs a temperature above 0, as in --gen_kwargs temperature=0.7.")
        self._tokenizer, self._values = tokenizer, {"top_k": _DEFAULT_TOP_K} | values
        self._budget = parse_integer("max_gen_toks", values["max_gen_toks"])
        self.stops = [stop for stop in handle_stop_sequences(values["until"], tokenizer.eos_token) if stop]
        eos = values.get("eos_token_id", [])
        self._eos = eos if isinstance(eos, list) else [eos]
        self._stop = Stop(tokenizer, self.stops, self._eos, think_end)
        table = _PENALTIES | _WARPERS if self.samples else _PENALTIES
        self.active = {
            n: self._values[n] for n, (idle, _) in table.items() if self._values.get(n, idle) != idle
        }
        self.shipped_penalties = {n: v for n, v in self.active.items() if n in _PENALTIES and n not in given}
        rules = {name: table[name][1](name, value) for name, value in self.active.items()}
        if least := parse_integer("min_new_tokens", values.get("min_new_tokens", 0), 0):
            rules |= {"min_new_tokens": least, "eos_token_id": self._eos}
        self._sampling = Sampling(**rules) if rules or self.samples else None

    def key(self) -> str | None:
        """What decides the reply besides the model and the request, or None if chance does."""
        parts = [self.active, self._eos, self.stops, self._values.get("min_new_tokens"), self._think_end]
        return None if self.samples else json.dumps(parts, sort_keys=True)

    def text(self, reply: list[int]) -> str:
        """A reply cut at the first stop."""
        return self._stop.read(reply)

    def budget(self, prompt: TokenIds) -> int:
        if "max_length" not in self._values:
            return self._budget
        return parse_integer("max_length less the prompt", self._values["max_length"] - len(prompt))

    def generation(self, prompt: TokenIds, repeat: int) -> Generation:
        """`repeat` tells copies of a request apart, so that each draws its own sample."""
        sampling = self._sampling
        if sampling and self.samples:
            seed = hashlib.sha256(f"{torch.initial_seed()} {repeat} ".encode() + prompt.tobytes()).hexdigest()
            sampling = replace(sampling, seed=int(seed[:15], 16))
        return Generation(prompt, self.budget(prompt), self._stop, sampling=sampling)

    def plan(
        self, prompt: TokenIds, repeat: int, text: str, thinking: Thinking | None
    ) -> tuple[Generation, Callable[[list[int]], Reply], str | None]:
        """What to ask of the engine for the prompt `text`, how to read its tokens, and the reply's key."""
        generation, key = self.generation(prompt, repeat), self.key()
        if thinking is None:
            return generation, self._stop.read, key
        stop = StopAfterThinking(self._stop, thinking, text, generation.budget)
        dictate = stop.dictate if stop.lead_in else None
        generation = replace(generation, budget=stop.budget, finished=stop, dictate=dictate)
        return generation, stop.read, key and f"{key} thinks {thinking.budget} {stop.lead_in}"
