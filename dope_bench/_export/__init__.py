"""Write a method into an ordinary checkpoint: scalings as configuration, masks as zeroed rows."""

import logging
from os import PathLike
from pathlib import Path
from typing import Any

from dope_bench._errors import DopeError
from dope_bench._export import checkpoint, rope, weights
from dope_bench._export.refusal import require_static
from dope_bench._harness.lm.model import DopeLM
from dope_bench._methods.method import Method
from dope_bench._methods.settings import Settings, head_names, setting_names
from dope_bench._resolving import exported
from dope_bench._version import __version__

log = logging.getLogger(__name__)

_SOURCES = ("pretrained", "peft", "delta", "tokenizer")


def export_model(output: str | PathLike[str], /, **model_args: Any) -> Path:
    """Write the checkpoint for `DopeLM(**model_args)` into `output`, a new or empty folder.

    Whatever can be refused is refused before calibration. No source, on disk or in memory, is altered.
    """
    settings = Settings.parse(
        {name: model_args[name] for name in setting_names(model_args) if name in model_args}
    )
    target = _check_settings(settings)
    folder = checkpoint.check_output(Path(output), [model_args.get(name) for name in _SOURCES])
    lm = DopeLM(**model_args)
    if method := exported.built_in(lm.config):
        raise DopeError(f"This checkpoint is already an export of {method}. Export from the original.")
    architecture, model = lm.engine.architecture, weights.unwrap(lm.model)
    weights.require_exportable(lm.model, architecture, settings)
    checkpoint.require_space(folder, model)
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


def _check_settings(settings: Settings) -> int:
    """The target length, if these settings can be exported at all."""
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
