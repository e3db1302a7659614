"""`apply`: a method in the user's own model. An export with code loads through it too."""

import json
from collections.abc import Callable
from contextlib import AbstractContextManager
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, ClassVar

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from dope_bench.engine.applied import AppliedForward, compare_with_stock
from dope_bench.engine.engine import Engine
from dope_bench.engine.patch import unwrap
from dope_bench.engine.verify import warns_only
from dope_bench.errors import DopeError
from dope_bench.methods.method import Method
from dope_bench.methods.registry import REGISTERED, Source
from dope_bench.methods.settings import Settings, head_names, require_method
from dope_bench.models import checkpoints, exported
from dope_bench.models.fingerprint import model_fingerprint
from dope_bench.models.resolver import Resolver


@dataclass(eq=False)
class Applied(AbstractContextManager["Applied"]):
    """What `apply` returns. The method stays until `remove()` or the end of a `with` block."""

    settings: dict[str, Any]
    """Arguments for `apply` that give this very method again, with no calibration."""
    heads: list[str]
    """The denoised heads, in rank order."""
    remove: Callable[[], None] = field(repr=False)
    """Leaves the model as it was found. A second call does nothing."""

    def __exit__(self, *error: object) -> None:
        self.remove()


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
    model: Any, settings: Settings, load_check: str | None, tokenizer: Any = None, given: Any = None
) -> Applied:
    """`given` is what a user typed. An export's settings have none: they were accepted as it was written."""
    warn_only, inner = warns_only(load_check), unwrap(model)
    if not isinstance(inner, PreTrainedModel) or inner.get_output_embeddings() is None:
        raise DopeError(
            f"apply takes a causal language model of transformers, not a {type(model).__name__}. Pass what "
            "AutoModelForCausalLM.from_pretrained returns, or a pipeline's .model."
        )
    if held := AppliedForward.held_by(inner):
        raise DopeError(f"This model is already under {held}. Call remove() on that handle first.")
    checkpoints.check_adapters_of(model)
    engine = Engine(inner, warn_only=warn_only)
    compare_with_stock(engine, warn_only)
    resolver = Resolver(engine, tokenizer, inner.config, cache(lambda: model_fingerprint(model)), bool(given))
    resolver.check(settings, given or {})
    method = resolver.method(settings, resolver.target(settings, None))
    forward = AppliedForward(engine.runner, method)
    return Applied(fixed_settings(settings, method), head_names(method.heads), forward.remove)


def fixed_settings(settings: Settings, method: Method) -> dict[str, Any]:
    """The arguments that give `method`, with its heads named and a built-in scaling's sizes written out."""
    values = replace(settings, heads=method.heads if settings.is_dope else None).relevant()
    if settings.is_dope and not method.heads:
        values |= {"heads": None, "num_heads": 0, "order": "random"}
    if settings.entries[0].source is None:
        values |= method.arguments
    values["train_length"] = method.train_length
    return {name: value for name, value in values.items() if value is not None}


_LOCATING = ("cache_dir", "force_download", "local_files_only", "proxies", "revision", "subfolder", "token")
_MODULE = "modeling_dope_bench"
_CODE = '''\
"""A {model} under a long-context method. config.json has its settings, in "{key}"."""

from dope_bench import ExportedModel
from transformers import {config}, {model}


class ExtendedConfig({config}):
    model_type = "{model_type}"

    @classmethod
    def from_dict(cls, config_dict, **kwargs):
        return ExportedModel.read_config(super().from_dict, config_dict, **kwargs)


class ExtendedForCausalLM(ExportedModel):
    config_class = ExtendedConfig
    stock_class = {model}
'''


class ExportedModel:
    """Stands where `AutoModelForCausalLM` expects a model class, and returns the stock model under `apply`.

    It is no subclass of the stock model, since transformers chooses by class and `model_type` how to read
    a family's weights.
    """

    config_class: ClassVar[Any]
    stock_class: ClassVar[Any]

    @classmethod
    def from_pretrained(cls, source: Any, *args: Any, config: Any = None, **kwargs: Any) -> Any:
        where = {name: kwargs[name] for name in _LOCATING if name in kwargs}
        config = config or cls.config_class.from_pretrained(source, **where)
        record = getattr(config, exported.KEY)
        settings, load_check = exported.code_settings(config, source, **where)
        stock = object.__new__(cls.config_class.__base__)  # With all that the caller's arguments have set.
        own = ("model_type", "auto_map", exported.KEY)
        vars(stock).update({name: deepcopy(value) for name, value in vars(config).items() if name not in own})
        text = stock.get_text_config()
        text.rope_parameters = exported.prefixed(text.rope_parameters, "")
        # The pretrained frequencies and windows are read against the positions that the source stated.
        text.max_position_embeddings = record[exported.SOURCE_POSITIONS]
        loaded = cls.stock_class.from_pretrained(source, *args, config=stock, **kwargs)
        model = loaded[0] if kwargs.get("output_loading_info") else loaded
        apply_settings(model, settings, load_check)
        model.config.get_text_config().max_position_embeddings = settings.target_length
        model.save_pretrained = partial(_save, model, record, plugin_file(settings))
        return loaded

    @staticmethod
    def read_config(from_dict: Callable[..., Any], saved: dict[str, Any], **kwargs: Any) -> Any:
        """Some families refuse an unknown `rope_type` as they read it, so the prefix is put back after."""
        read = from_dict(exported.prefixed(saved, ""), **kwargs)
        text = (read[0] if isinstance(read, tuple) else read).get_text_config()
        text.rope_parameters = exported.prefixed(text.rope_parameters)
        return read

    @classmethod
    def register_for_auto_class(cls, auto_class: Any = None) -> None:
        """transformers calls this so that saving a model copies its code. `_save` does that."""

    @classmethod
    def _from_config(cls, config: Any, **kwargs: Any) -> Any:
        raise DopeError("An export of dope-bench needs its weights. Load it with from_pretrained.")


def plugin_file(settings: Settings) -> Source | None:
    """The file that `plugin=` names, if a method in use is from there."""
    return next((e.source for e in settings.entries if e is not REGISTERED.get(e.name)), None)


def add_code(folder: Path, model: Any, record: dict[str, Any], plugin: Source | None) -> None:
    """Make the stock checkpoint of `model` in `folder` one that loads only under the method of `record`."""
    model_type = exported.TYPE_PREFIX + model.config.model_type
    names = {"model": type(model).__name__, "config": type(model.config).__name__}
    code = Source(f"{_MODULE}.py", _CODE.format(**names, model_type=model_type, key=exported.KEY))
    if plugin and plugin.file == code.file:
        raise DopeError(f"An export's own code is in {code.file}. Give the plug-in's file another name.")
    for source in filter(None, (code, plugin)):
        (folder / source.file).write_text(source.text, encoding="utf-8", newline="")
    saved = exported.prefixed(json.loads((folder / "config.json").read_bytes()))
    if "rope_scaling" in (text := saved.get("text_config", saved)):  # What older programs read.
        text["rope_scaling"] = text["rope_parameters"].get("full_attention", text["rope_parameters"])
    # `transformers serve` and vLLM would take the stock class from `architectures`, even if told to trust.
    saved.pop("architectures", None)
    saved |= {"model_type": model_type, exported.KEY: record}
    saved["auto_map"] = {
        "AutoConfig": f"{_MODULE}.ExtendedConfig",
        "AutoModelForCausalLM": f"{_MODULE}.ExtendedForCausalLM",
    }
    (folder / "config.json").write_text(json.dumps(saved, indent=2) + "\n", encoding="utf-8")


def _save(model: Any, record: Any, plugin: Source | None, /, save_directory: Any, **kwargs: Any) -> None:
    """`save_pretrained` of a loaded export, which writes an export again."""
    if kwargs.get("push_to_hub"):
        raise DopeError("That would upload the model before its code is added. Call push_to_hub() instead.")
    type(model).save_pretrained(model, save_directory, **kwargs)
    folder = Path(save_directory)
    if kwargs.get("is_main_process", True) and (folder / "config.json").exists():  # An adapter has none.
        add_code(folder, model, record, plugin)
