"""From settings and a request to a `Method`, and the record of it in lm-eval's results file."""

import atexit
import hashlib
import json
import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch.distributed as dist
from torch import Tensor

from dope_bench.arguments import MAX_LENGTH
from dope_bench.engine.encoding import is_scaled
from dope_bench.engine.engine import Engine
from dope_bench.engine.scheduler import Limits
from dope_bench.errors import DopeError
from dope_bench.methods.base import Head
from dope_bench.methods.dope import ByParts
from dope_bench.methods.far_keys import DualChunk
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings, head_names
from dope_bench.models import calibration, checkpoints, exported, fingerprint
from dope_bench.models.calibration import Spectra
from dope_bench.prompts.calibration import calibration_tokens
from dope_bench.prompts.documents import is_ours

log = logging.getLogger(__name__)

Document = Mapping[str, Any]
_TEMPLATE_SLACK = 1.25
"""RULER fills `max_length` before any chat template. Far longer prompts show that it means another thing."""


def train_length(settings: Settings, config: Any) -> int:
    if not (length := settings.train_length or exported.positions(config)):
        raise DopeError("The model does not state its training length. Give it as train_length=.")
    return int(length)


@dataclass(frozen=True)
class Target:
    """All that a request's method depends on, besides the settings."""

    length: int
    kind: str = "nih"
    options: str = "{}"
    binding: bool = field(default=True, compare=False, repr=False)
    """Whether a longer prompt is an error."""


class Resolver:
    """Binds settings to one model. If `strict`, a method that would change nothing in it is refused."""

    def __init__(
        self, engine: Engine, tokenizer: Any, config: Any, model_id: Callable[[], str], strict: bool = True
    ) -> None:
        self._engine, self._tokenizer, self._config, self._model_id = engine, tokenizer, config, model_id
        self._architecture, self._strict = engine.architecture, strict
        self._spectra: dict[tuple[object, ...], Spectra] = {}
        self._computed: dict[str, tuple[Spectra, Spectra]] = {}

    def train_length(self, settings: Settings) -> int:
        return train_length(settings, self._config)

    def check(self, settings: Settings, given: Mapping[str, Any]) -> None:
        """Refuse settings that do not fit the model, and warn of those `given` that nothing reads."""
        calibration.check_selection(settings, self._architecture.shape)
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
        if is_ours(doc):
            return Target(length, doc["kind"], doc["options"])
        return Target(length, binding=binding)

    def base(self, settings: Settings, length: int | None = None) -> Method:
        """The method without its denoising, at a request's `length`; else at `target_length`, else at L."""
        settings = checkpoints.with_checkpoint_sizes(settings, self._config)
        trained, varies = self.train_length(settings), self._architecture.rope_varies
        base = Method.base(settings, trained, length or settings.target_length or trained, varies)
        if length and self._strict:
            self._require_effect(settings, base)
        return base

    def method(self, settings: Settings, target: Target) -> Method:
        """The whole method for a request. Calibrates if it must."""
        method = self.base(settings, target.length)
        if settings.is_dope:
            method = method.denoising(settings, self._heads(settings, target))
        if self._has_idle_scaling(method):
            log.warning("Every layer with RoPE has a sliding window, so %s equals rope.", method.scaling)
        if self._has_idle_mask(method):
            log.warning("The chosen heads have no band to remove, so %s equals its base.", settings.method)
        return fingerprint.with_outputs(method, self._architecture)

    def _require_effect(self, settings: Settings, base: Method) -> None:
        """Refuse a method that finds nothing to act on in this model: its row would hold another's scores."""
        heads = tuple((number, 0) for number, layer in enumerate(self._architecture.layers) if layer.rotates)
        if settings.is_dope and self._has_idle_mask(base.denoising(settings, heads)):
            raise DopeError(
                f"No head of this model has a {settings.own_arguments['bands']} band at a training length of "
                f"{base.train_length:,}, so {settings.method} would equal its base. Choose another method."
            )
        if not settings.is_dope and self._has_idle_scaling(base):
            raise DopeError(
                "Every layer of this model that rotates has a sliding window and keeps its positions, so "
                f"{settings.method} would change nothing. Give method=rope or a DoPE method."
            )

    def _has_idle_scaling(self, method: Method) -> bool:
        scales_logits = method.logit_factor != 1 or method.logit_scale == "logn"
        acts = method.rescales or method.moves_keys or scales_logits
        return acts and not any(map(is_scaled, self._architecture.layers))

    def _has_idle_mask(self, method: Method) -> bool:
        if not (isinstance(method.denoiser, ByParts) and method.heads):
            return False
        kinds = {self._architecture.layers[layer].kind for layer, _ in method.heads}
        ropes = (self._architecture.pretrained_rope(kind, method.target_length) for kind in kinds)
        return not any((method.removed(rope) & (rope.theta > 0).repeat(2)).any() for rope in ropes)

    def _heads(self, settings: Settings, target: Target) -> tuple[Head, ...]:
        if settings.heads is not None:
            return settings.heads
        count = calibration.head_count(settings, len(self._architecture.shape.rotating_heads))
        if settings.order == "random" or not count:
            return tuple(calibration.shuffle_heads(self._architecture.shape, settings.noise_seed)[:count])
        own = calibration.rank_heads(self.scores(settings, target), settings.order)[:count]
        heads = first_ranks_choice(lambda: _digest(self._model_id(), repr(settings), repr(target)), own)
        log.info("Heads chosen at %d tokens: %s", target.length, " ".join(head_names(heads)))
        return heads

    def scores(self, settings: Settings, target: Target) -> Tensor:
        """[layers, heads]: what the heads are ranked by."""
        eigenvalues = self.spectra(settings, target, settings.entropy == "bands")[settings.criterion]
        return calibration.head_scores(eigenvalues, settings.entropy, settings.spectrum)

    def spectra(self, settings: Settings, target: Target, bands: bool = False) -> Spectra:
        """Of whole heads, or of their `bands`. One calibration gives both; each is stored once used."""
        base = fingerprint.with_outputs(self.base(settings, target.length), self._architecture)
        centred, options = settings.spectrum == "uncomp", json.loads(target.options)
        source = target.kind if settings.calibration == "auto" else settings.calibration
        length, samples = settings.calibration_length or target.length, settings.calibration_samples
        # Tuning asks hundreds of times, and building the text takes longer than choosing the heads.
        files = _stamps(settings.calibration, *map(options.get, ("haystack", "needles", "math_dir")))
        asked = (self._model_id(), base.key(), centred, source, length, samples, target.options, files, bands)
        if asked not in self._spectra:
            sequences = calibration_tokens(source, self._tokenizer, length, samples, options)
            version = fingerprint.of_spectra(self._architecture)
            key = _digest(version, self._model_id(), base.key(), centred, sequences)
            self._spectra[asked] = calibration.cached_spectra(
                _digest(key, "bands") if bands else key,
                lambda: self._calibrate(key, base, sequences, centred)[bands],
            )
        return self._spectra[asked]

    def _calibrate(self, key: str, base: Method, sequences: Any, centred: bool) -> tuple[Spectra, Spectra]:
        if key not in self._computed:
            grams = calibration.gram_matrices(self._engine, base, sequences, centred)
            if bad := [layer for (_, _, layer), gram in grams.items() if not gram.isfinite().all()]:
                advice = self._engine.overflow_advice(base)
                raise DopeError(f"Calibration met non-finite values in layer {min(bad)}. {advice}")
            interleaved = [layer.interleaved for layer in self._architecture.layers]
            self._computed[key] = calibration.spectra_of(grams), calibration.spectra_of(grams, interleaved)
        return self._computed[key]


def _stated(doc: Document | None, name: str) -> int:
    value = doc.get(name) if isinstance(doc, Mapping) else None
    return value if isinstance(value, int) and value > 0 else 0


def _stamps(*values: object) -> tuple[object, ...]:
    """The times and sizes of the files and folders that `values` name, so that an edit is noticed."""
    named = [Path(value).expanduser() for value in values if isinstance(value, str) and value]
    files = (file for path in named for file in (path, *sorted(path.rglob("*"))) if file.is_file())
    return tuple((file, file.stat().st_mtime_ns, file.stat().st_size) for file in files)


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]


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
    """If the block starts a gloo process group, which lm-eval leaves open, close it at exit.

    A gloo thread that frees its last tensor during shutdown aborts the process, and the launcher then kills
    the rank that is writing the results. Closing an NCCL group could wait for a rank that has failed.
    """
    callers_own = _in_group()
    try:
        yield
    finally:
        if not callers_own and _in_group() and dist.get_backend() == "gloo":
            atexit.register(lambda: _in_group() and dist.destroy_process_group())


def _in_group() -> bool:
    return dist.is_available() and dist.is_initialized()


class Provenance:
    """What was really run, by task, for `config.dope` in lm-eval's results file."""

    def __init__(self) -> None:
        self._methods: dict[str, dict[int, Method]] = defaultdict(dict)
        self._processors: dict[str, set[str]] = defaultdict(set)
        self.sinks: dict[str, dict[str, Any]] = {}
        self.penalties: dict[str, dict[str, Any]] = {}

    def add(self, task: str | None, method: Method) -> None:
        self._methods[task or "requests"][method.target_length] = method

    def ran_on(self, task: str | None, processor: str) -> None:
        self._processors[task or "requests"].add(processor)

    def describe(self, settings: Settings, base: Method, limits: Limits) -> dict[str, Any]:
        """Where a task spans several target lengths, `heads` has those of the longest."""
        values = settings.as_dict()
        values |= {"train_length": base.train_length, "named_heads": values["heads"]}
        if isinstance(base.resolved, DualChunk):
            values |= base.arguments
        tasks = {task: [own[length] for length in sorted(own)] for task, own in self._methods.items()}
        resolved = {task: [m.arguments for m in methods] for task, methods in tasks.items()}
        return values | {
            "format": 1,
            "read": settings.relevant(),
            "plugins": settings.plugin_record(),
            "heads": {task: head_names(methods[-1].heads) for task, methods in tasks.items()},
            "targets": {task: [m.target_length for m in methods] for task, methods in tasks.items()},
            "alpha": {task: [m.alpha for m in methods] for task, methods in tasks.items()},
            "resolved": json.loads(json.dumps(resolved, default=str)),  # A plug-in may resolve to anything.
            "heads_by_target": {
                task: {str(m.target_length): head_names(m.heads) for m in methods}
                for task, methods in tasks.items()
                if len(methods) > 1
            },
            "sinks": self.sinks,
            "penalties": self.penalties,
            "processors": {task: sorted(names) for task, names in self._processors.items()},
            **{name: getattr(limits, name) for name in ("prefill_chunk", "max_cache_gb", "draft_tokens")},
        }
