"""From settings and a request to a `Method`, and the record of it in lm-eval's results file."""

import atexit
import hashlib
import json
import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import torch.distributed as dist
from torch import Tensor

from dope_bench.engine.encoding import is_placed
from dope_bench.engine.engine import Engine
from dope_bench.engine.scheduler import Limits
from dope_bench.errors import DopeError
from dope_bench.methods.arguments import MAX_LENGTH
from dope_bench.methods.base import Head
from dope_bench.methods.dope import ByParts
from dope_bench.methods.far_keys import DualChunk
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings, head_names
from dope_bench.models import checkpoints, exported
from dope_bench.models import fingerprint as computation
from dope_bench.models.calibration import (
    Spectra,
    band_spectra,
    cached_spectra,
    check_selection,
    gram_matrices,
    head_count,
    head_scores,
    rank_heads,
    shuffle_heads,
    spectra_of,
)
from dope_bench.models.fingerprint import with_outputs
from dope_bench.prompts.calibration import calibration_tokens
from dope_bench.prompts.documents import is_ours

log = logging.getLogger(__name__)


# What a job of several processes needs beyond `hf`: the same heads on every rank, and a clean exit.


def first_ranks_choice(key: Callable[[], str], heads: list[Head]) -> tuple[Head, ...]:
    """In a job of several processes, all take the heads of whichever chose first.

    Devices round differently, which can swap two close heads. The job's key-value store serves here,
    not a collective call, because ranks meet different lengths and in different orders.
    """
    if _in_group():
        store = dist.distributed_c10d._get_default_store()
        heads = json.loads(store.compare_set(f"dope_bench/{key()}", "", json.dumps(heads)))
    return tuple((layer, head) for layer, head in heads)


@contextmanager
def closing_group_at_exit() -> Iterator[None]:
    """If the block starts a gloo process group, close it before the interpreter shuts down.

    lm-eval leaves it open. A gloo thread that frees its last tensor during shutdown aborts the process,
    and the launcher then kills the rank that is writing the results. NCCL groups are left alone,
    because closing one can wait for a rank that has failed.
    """
    callers_own = _in_group()
    try:
        yield
    finally:
        if not callers_own and _in_group() and dist.get_backend() == "gloo":
            atexit.register(_close_group)


def _close_group() -> None:
    if _in_group():
        dist.destroy_process_group()


def _in_group() -> bool:
    return dist.is_available() and dist.is_initialized()


# From settings and a request to a `Method`: the target length, calibration and the heads.


Document = Mapping[str, Any]

_TEMPLATE_SLACK = 1.25
"""RULER fills `max_length` before any chat template. Far longer prompts show that it means another thing."""


def train_length(settings: Settings, config: Any) -> int:
    length = settings.train_length or exported.positions(config)
    if not length:
        raise DopeError("The model does not state its training length. Give it as train_length=.")
    return int(length)


def _stated(doc: Document | None, name: str) -> int:
    value = doc.get(name) if isinstance(doc, Mapping) else None
    return value if isinstance(value, int) and value > 0 else 0


@dataclass(frozen=True)
class Target:
    """All that a request's method depends on, besides the settings."""

    length: int
    kind: str = "nih"
    options: str = "{}"
    binding: bool = field(default=True, compare=False, repr=False)
    """Whether a longer prompt is an error."""

    @classmethod
    def of(cls, doc: Document | None, length: int) -> Self:
        return cls(length, doc["kind"], doc["options"]) if is_ours(doc) else cls(length)


class Resolver:
    def __init__(self, engine: Engine, tokenizer: Any, config: Any, model_id: Callable[[], str]) -> None:
        self._engine, self._tokenizer, self._config, self._model_id = engine, tokenizer, config, model_id
        self._spectra: dict[str, Spectra] = {}
        self._computed: dict[str, tuple[Spectra, Spectra]] = {}
        self._keys: dict[tuple[object, ...], str] = {}

    def train_length(self, settings: Settings) -> int:
        return train_length(settings, self._config)

    def check(self, settings: Settings, given: Mapping[str, Any]) -> None:
        """Refuse settings that do not fit the model, and warn of those `given` that nothing reads."""
        check_selection(settings, self._engine.architecture.shape)
        self.base(settings)  # Checks the method's sizes against the training length.
        read = settings.relevant()
        if idle := [name for name, value in given.items() if value is not None and name not in read]:
            log.warning("With these settings, method=%s does not use: %s.", settings.method, ", ".join(idle))

    def target(
        self,
        settings: Settings,
        doc: Document | None,
        tokens: int | None = None,
        prompt: int = 0,
        thinking: int = 0,
    ) -> Target:
        """T is `target_length`, else the document's stated length, else `tokens` up to a multiple of L.

        `prompt` is the document's longest, and `tokens` its longest with the reply. A stated length leaves
        no room to think, so it grows by the `thinking` budget.
        """
        binding = True
        if settings.target_length:
            length = settings.target_length
        elif stated := _stated(doc, "context_length"):
            length = stated + thinking
        elif (stated := _stated(doc, "max_length")) and prompt <= stated * _TEMPLATE_SLACK:
            length, binding = stated + thinking, False
        elif tokens is not None:
            length = tokens + -tokens % self.train_length(settings)
        else:
            raise DopeError("There is no task to take the target length from. Give it as target_length=.")
        if length > MAX_LENGTH:
            raise DopeError(f"A target length of {length:,} tokens is over the limit of {MAX_LENGTH:,}.")
        return replace(Target.of(doc, length), binding=binding)

    def base(self, settings: Settings, length: int | None = None) -> Method:
        """The method without its denoising, at the target `length`.

        Where there is no request yet, that is `target_length`, or else L, which any short request may get.
        """
        trained, varies = self.train_length(settings), self._engine.architecture.shipped_varies
        settings = checkpoints.with_shipped_sizes(settings, self._config)
        base = Method.base(settings, trained, length or settings.target_length or trained, varies)
        if length:
            checkpoints.require_effect(settings, base, self._engine.architecture)
        return base

    def method(self, settings: Settings, target: Target) -> Method:
        method = self.base(settings, target.length)
        if settings.is_dope:
            method = method.denoising(settings, self._heads(settings, target))
        self._warn_if_idle(method)
        return with_outputs(method, self._engine.architecture)

    def spectra(self, settings: Settings, target: Target, bands: bool = False) -> Spectra:
        """Of whole heads, or of their `bands`. One calibration gives both; each is stored once used."""
        base = with_outputs(self.base(settings, target.length), self._engine.architecture)
        centred = settings.spectrum == "uncomp"
        source = target.kind if settings.calibration == "auto" else settings.calibration
        length, samples = settings.calibration_length or target.length, settings.calibration_samples
        options = json.loads(target.options)
        # Tuning asks hundreds of times, and building the text takes longer than choosing the heads.
        files = _stamps(settings.calibration, *map(options.get, ("haystack", "needles", "math_dir")))
        asked = (self._model_id(), base.key(), centred, source, length, samples, target.options, files, bands)
        if asked not in self._keys:
            sequences = calibration_tokens(source, self._tokenizer, length, samples, options)
            version = computation.of_spectra(self._engine.architecture)
            whole = _digest(version, self._model_id(), base.key(), centred, sequences)
            key = _digest(whole, "bands") if bands else whole

            def compute() -> Spectra:
                if whole not in self._computed:
                    grams = gram_matrices(self._engine, base, sequences, centred)
                    advice, layers = (
                        self._engine.runner._overflow_advice(base),
                        self._engine.architecture.layers,
                    )
                    interleaved = [layer.interleaved for layer in layers]
                    self._computed[whole] = spectra_of(grams, advice), band_spectra(grams, interleaved)
                return self._computed[whole][bands]

            if key not in self._spectra:
                self._spectra[key] = cached_spectra(key, compute)
            self._keys[asked] = key
        return self._spectra[self._keys[asked]]

    def scores(self, settings: Settings, target: Target) -> Tensor:
        """[layers, heads]: what the heads are ranked by."""
        eigenvalues = self.spectra(settings, target, settings.entropy == "bands")[settings.criterion]
        return head_scores(eigenvalues, settings.entropy, settings.spectrum)

    def _heads(self, settings: Settings, target: Target) -> tuple[Head, ...]:
        if settings.heads is not None:
            return settings.heads
        shape = self._engine.architecture.shape
        count = head_count(settings, len(shape.rotating_heads))
        if settings.order == "random" or not count:
            return tuple(shuffle_heads(shape, settings.noise_seed)[:count])
        heads = first_ranks_choice(
            lambda: _digest(self._model_id(), repr(settings), repr(target)),
            rank_heads(self.scores(settings, target), settings.order)[:count],
        )
        log.info("Heads chosen at %d tokens: %s", target.length, " ".join(head_names(heads)))
        return heads

    def _warn_if_idle(self, method: Method) -> None:
        """Say so where the method, as defined, changes nothing in this model."""
        architecture = self._engine.architecture
        if (method.rescales or method.moves_keys) and not any(map(is_placed, architecture.layers)):
            log.warning(
                "Every layer that rotates has a sliding window and keeps its positions: %s equals rope.",
                method.scaling,
            )
        if isinstance(method.denoiser, ByParts) and method.heads:
            layers = (architecture.layers[layer] for layer, _ in method.heads)
            if not checkpoints.removes_a_band(method.denoiser, layers, architecture, method.target_length):
                log.warning(
                    "The chosen heads have no %s band, so dope_parts equals its base.", method.denoiser.bands
                )


def _stamps(*values: object) -> tuple[object, ...]:
    """The times and sizes of the files and folders that `values` name, so that an edit is noticed."""
    named = [Path(value).expanduser() for value in values if isinstance(value, str) and value]
    files = (file for path in named for file in (path, *sorted(path.rglob("*"))) if file.is_file())
    return tuple((file, file.stat().st_mtime_ns, file.stat().st_size) for file in files)


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]


# `config.dope` in lm-eval's results file: what was really run.


FORMAT = 1


class Provenance:
    def __init__(self) -> None:
        self._methods: dict[str, dict[int, Method]] = defaultdict(dict)
        self._processors: dict[str, set[str]] = defaultdict(set)
        self.sinks: dict[str, dict[str, Any]] = {}
        """By noisy task: its token, and how much attention that draws."""
        self.penalties: dict[str, dict[str, Any]] = {}
        """By task: those that came from the checkpoint."""

    def add(self, task: str | None, method: Method) -> None:
        self._methods[task or "requests"][method.target_length] = method

    def ran_on(self, task: str | None, processor: str) -> None:
        self._processors[task or "requests"].add(processor)

    def describe(self, settings: Settings, base: Method, limits: Limits) -> dict[str, Any]:
        """`config.dope`. Where a task spans several target lengths, `heads` has those of the longest."""
        values = settings.as_dict()
        values |= {"train_length": base.train_length, "named_heads": values["heads"]}
        if isinstance(base.resolved, DualChunk):
            values |= base.arguments
        tasks = {
            task: [methods[length] for length in sorted(methods)] for task, methods in self._methods.items()
        }
        return values | {
            "format": FORMAT,
            "read": settings.relevant(),
            "plugins": settings.plugin_record(),
            "heads": {task: head_names(methods[-1].heads) for task, methods in tasks.items()},
            "targets": {task: [m.target_length for m in methods] for task, methods in tasks.items()},
            "alpha": {task: [m.alpha for m in methods] for task, methods in tasks.items()},
            "resolved": {task: [_plain(m.arguments) for m in methods] for task, methods in tasks.items()},
            "heads_by_target": {
                task: {str(m.target_length): head_names(m.heads) for m in methods}
                for task, methods in tasks.items()
                if len(methods) > 1
            },
            "sinks": self.sinks,
            "penalties": self.penalties,
            "processors": {task: sorted(names) for task, names in self._processors.items()},
            "prefill_chunk": limits.prefill_chunk,
            "max_cache_gb": limits.max_cache_gb,
            "draft_tokens": limits.draft_tokens,
        }


def _plain(values: dict[str, Any]) -> Any:
    """A plug-in may resolve a field to anything, and the results file must still be written."""
    return json.loads(json.dumps(values, default=str))
