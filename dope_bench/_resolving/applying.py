"""`dope_bench.apply`: a method in the user's own model, with no harness."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any, Self

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from dope_bench._engine.applied.forward import AppliedForward
from dope_bench._engine.applied.verify import compare_with_stock
from dope_bench._engine.engine import Engine
from dope_bench._engine.model.support import require_rope
from dope_bench._engine.model.watching import unwrap
from dope_bench._engine.passes.verify import overrules
from dope_bench._errors import DopeError
from dope_bench._methods.method import Method
from dope_bench._methods.settings import Settings, head_names, require_method
from dope_bench._resolving import checkpoints
from dope_bench._resolving.fingerprint import model_fingerprint
from dope_bench._resolving.resolver import Resolver


class Applied:
    """What `apply` returns. The method stays until `remove()` or the end of a `with` block."""

    def __init__(self, settings: Settings, method: Method, remove: Callable[[], None]) -> None:
        self.settings: dict[str, Any] = fixed_settings(settings, method)
        """Arguments for `apply` that give this very method again, with no calibration."""
        self.heads: list[str] = head_names(method.heads)
        """The denoised heads, in rank order."""
        self._remove = remove

    def remove(self) -> None:
        """Leave the model as it was found. A second call does nothing."""
        self._remove()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.remove()

    def __repr__(self) -> str:
        return f"Applied({', '.join(f'{name}={value!r}' for name, value in self.settings.items())})"


def apply(model: Any, *, tokenizer: Any = None, load_check: str | None = None, **settings: Any) -> Applied:
    """Make a transformers model's own `forward`, `generate` and pipelines use a method, from now on.

    `settings` are the method's arguments, as for `--model dope`. `method` is required, and so is
    `target_length`: the most tokens that a sequence may have. `tokenizer` is needed only to choose DoPE's
    heads by calibration.
    """
    parsed = Settings.parse(settings)
    require_method(settings)
    if parsed.target_length is None:
        raise DopeError('apply needs the longest prompt plus reply to serve, such as target_length="32k".')
    if parsed.calibrates and not isinstance(tokenizer, PreTrainedTokenizerBase):
        raise DopeError(
            f"method={parsed.method} chooses its heads on a text. Pass the model's loaded tokenizer as "
            'tokenizer=, or name the heads, as in heads="L5H11+L1H2".'
        )
    return apply_settings(model, parsed, load_check, tokenizer, settings)


def apply_settings(
    model: Any,
    settings: Settings,
    load_check: str | None,
    tokenizer: Any = None,
    given: Mapping[str, Any] | None = None,
) -> Applied:
    """`given` is what a user typed. An export's settings have none: they were accepted as it was written."""
    overrule, inner = overrules(load_check), _transformers_model(model)
    engine = Engine(inner, overrule=overrule)
    compare_with_stock(engine, overrule)
    resolver = Resolver(engine, tokenizer, inner.config, cache(lambda: model_fingerprint(model)))
    settings = checkpoints.with_shipped_sizes(settings, inner.config)
    resolver.check(settings, given or {})
    if given:
        checkpoints.require_effect(settings, resolver.base(settings), engine.architecture)
    method = resolver.method(settings, resolver.target(settings, None))
    return Applied(settings, method, AppliedForward(engine.runner, method).remove)


def fixed_settings(settings: Settings, method: Method) -> dict[str, Any]:
    """The arguments that give `method`, with its heads named and a built-in scaling's sizes written out."""
    values = replace(settings, heads=method.heads if settings.is_dope else None).relevant()
    if settings.is_dope and not method.heads:
        values |= {"heads": None, "num_heads": 0, "order": "random"}
    if settings.entries[0].source is None:
        values |= method.arguments
    values["train_length"] = method.train_length
    return {name: value for name, value in values.items() if value is not None}


def _transformers_model(model: Any) -> Any:
    """`model`, or the one inside a PEFT wrapper, if it can take a method."""
    inner = unwrap(model)
    if not isinstance(inner, PreTrainedModel) or inner.get_output_embeddings() is None:
        raise DopeError(
            f"apply takes a causal language model of transformers, not a {type(model).__name__}. Pass what "
            "AutoModelForCausalLM.from_pretrained returns, or a pipeline's .model."
        )
    if held := AppliedForward.held_by(inner):
        raise DopeError(f"This model is already under {held}. Call remove() on that handle first.")
    require_rope(inner.config)
    checkpoints.check_adapters_of(model)
    return inner
