"""Write a method into an ordinary checkpoint: scalings as configuration, masks as zeroed rows.

Any other method goes into a checkpoint with a few lines of code.
"""

import copy
import logging
from os import PathLike
from pathlib import Path
from typing import Any

from dope_bench._engine.applied.verify import compare_with_stock
from dope_bench._errors import DopeError
from dope_bench._export import checkpoint, code, rope, weights
from dope_bench._export.refusal import require_static
from dope_bench._harness.lm.model import DopeLM
from dope_bench._methods.method import Method
from dope_bench._methods.settings import Settings, head_names, setting_names
from dope_bench._resolving import exported
from dope_bench._resolving.applying import fixed_settings
from dope_bench._version import __version__

log = logging.getLogger(__name__)

_SOURCES = ("pretrained", "peft", "delta", "tokenizer")


def export_model(output: str | PathLike[str], /, *, with_code: bool = False, **model_args: Any) -> Path:
    """Write the checkpoint for `DopeLM(**model_args)` into `output`, a new or empty folder.

    If `with_code`, it may hold any method, and loads only with `trust_remote_code=True`.
    Whatever can be refused is refused before calibration. No source, on disk or in memory, is altered.
    """
    settings = Settings.parse(
        {name: model_args[name] for name in setting_names(model_args) if name in model_args}
    )
    target = _check_settings(settings, with_code)
    folder = checkpoint.check_output(Path(output), [model_args.get(name) for name in _SOURCES])
    lm = DopeLM(**model_args)
    if method := exported.built_in(lm.config):
        raise DopeError(f"This checkpoint is already an export of {method}. Export from the original.")
    architecture, model = lm.engine.architecture, weights.unwrap(lm.model)
    checkpoint.require_space(folder, model)
    if with_code:
        _write_with_code(folder, lm)
        return folder
    weights.require_exportable(lm.model, architecture, settings)
    train_length = lm.get_model_info()["dope"]["train_length"]
    config = rope.scaled_config(model.config, architecture, Method.base(settings, train_length, target))

    resolved = lm.resolve()
    setattr(config, exported.KEY, _record(lm, resolved))
    model = weights.merged(lm.model, borrowed=not isinstance(lm.pretrained, str))
    log.info("Writing %s", folder)
    with checkpoint.staged(folder) as staging:
        checkpoint.write(
            staging, model, weights.denoised(model, architecture, resolved), config, lm.tokenizer
        )
        rope.verify(checkpoint.read_config(staging, config), architecture, resolved)
    return folder


def _write_with_code(folder: Path, lm: DopeLM) -> None:
    """The weights and the RoPE settings stay as shipped. The code applies the method as the model loads."""
    weights.require_writable(lm.model)
    code.require_stock_class(weights.unwrap(lm.model))
    overruled = lm.engine.load_check["verdict"] == "overruled"
    compare_with_stock(lm.engine, overruled)
    resolved, config = lm.resolve(), copy.deepcopy(weights.unwrap(lm.model).config)
    arguments = fixed_settings(lm.settings, resolved) | ({"load_check": "warn"} if overruled else {})
    text = config.get_text_config()
    record = _record(lm, resolved) | {exported.SHIPPED_POSITIONS: text.max_position_embeddings}
    text.max_position_embeddings = resolved.target_length  # Servers and harnesses take this for the limit.
    model = weights.merged(lm.model, borrowed=not isinstance(lm.pretrained, str))
    log.info("Writing %s", folder)
    with checkpoint.staged(folder) as staging:
        checkpoint.write(staging, model, dict(model.state_dict()), config, lm.tokenizer)
        code.write(staging, model, lm.settings, record, arguments)


def _check_settings(settings: Settings, with_code: bool) -> int:
    """The target length, if these settings can be exported at all."""
    if with_code:
        code.require_portable(settings)
    else:
        require_static(settings)
    if settings.target_length is None:
        raise DopeError(
            "An export is fixed at one length. Add target_length= to --model_args: the longest prompt plus "
            "reply that it will serve."
        )
    return settings.target_length


def _record(lm: DopeLM, method: Method) -> dict[str, Any]:
    info = lm.get_model_info()["dope"]
    return {
        "format": exported.FORMAT,
        "version": __version__,
        **{name: info[name] for name in ("pretrained", "model_id", "dtype")},
        **{name: str(value) for name in ("peft", "delta") if (value := getattr(lm, name))},
        **lm.settings.relevant(),
        **({"plugins": plugins} if (plugins := lm.settings.plugin_record()) else {}),
        "train_length": method.train_length,
        "heads": head_names(method.heads),
    }
