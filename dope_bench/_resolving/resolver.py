"""From settings and a request to a `Method`: the target length, calibration and the heads."""

import hashlib
import json
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from torch import Tensor

from dope_bench._calibration.entropy import head_scores
from dope_bench._calibration.gram import gram_matrices
from dope_bench._calibration.selection import check_selection, head_count, rank_heads, shuffle_heads
from dope_bench._calibration.spectra import Spectra, band_spectra, spectra_of
from dope_bench._calibration.store import cached_spectra
from dope_bench._engine.attention.encoding import is_placed
from dope_bench._engine.engine import Engine
from dope_bench._errors import DopeError
from dope_bench._methods.api.arguments import MAX_LENGTH
from dope_bench._methods.api.base import Head
from dope_bench._methods.builtin.denoisers import ByParts
from dope_bench._methods.method import Method
from dope_bench._methods.settings import Settings, head_names
from dope_bench._prompts.calibration import calibration_tokens
from dope_bench._prompts.documents import is_ours
from dope_bench._resolving import checkpoints, computation, exported
from dope_bench._resolving.plugin_outputs import with_outputs
from dope_bench._resolving.ranks import first_ranks_choice

log = logging.getLogger(__name__)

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
        return Method.base(settings, trained, length or settings.target_length or trained, varies)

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
