"""Write a method into an ordinary checkpoint: scalings as configuration, masks as zeroed rows.

Any other method goes into a checkpoint with a few lines of code.
"""

import copy
import logging
from os import PathLike
from pathlib import Path
from typing import Any

from dope_bench.engine.applied import compare_with_stock
from dope_bench.errors import DopeError
from dope_bench.export import checkpoint, rope
from dope_bench.export import checkpoint as code
from dope_bench.export import checkpoint as companions
from dope_bench.export import checkpoint as weights
from dope_bench.export.rope import require_static
from dope_bench.harness.lm import DopeLM
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings, head_names, require_method, setting_names
from dope_bench.models import exported
from dope_bench.models.applying import add_code, fixed_settings, plugin_file
from dope_bench.runs.labels import model_name, public_settings
from dope_bench.version import __version__

log = logging.getLogger(__name__)

SOURCES = ("pretrained", "peft", "delta", "tokenizer")


def export_model(output: str | PathLike[str], /, *, with_code: bool = False, **model_args: Any) -> Path:
    """Write the checkpoint for `DopeLM(**model_args)` into `output`, a new or empty folder.

    If `with_code`, it may hold any method, and loads only with `trust_remote_code=True`.
    Whatever can be refused is refused before calibration. No source, on disk or in memory, is altered.
    """
    return write_export(Path(output), model_args, with_code)


def write_export(output: Path, model_args: dict[str, Any], with_code: bool, card: str | None = None) -> Path:
    """`export_model`, with `card` as the README.md."""
    settings = Settings.parse(
        {name: model_args[name] for name in setting_names(model_args) if name in model_args}
    )
    require_method(model_args)
    target = _check_settings(settings, with_code)
    folder = checkpoint.check_output(output, [model_args.get(name) for name in SOURCES])
    lm = DopeLM(**model_args)
    exported.refuse_export(lm.config)
    architecture, model = lm.engine.architecture, weights.unwrap(lm.model)
    checkpoint.require_space(folder, model)
    overruled = lm.engine.load_check["verdict"] == "overruled"
    if with_code:  # The weights and the RoPE settings stay as shipped.
        weights.require_writable(lm.model)
        code.require_stock_class(model)
        compare_with_stock(lm.engine, overruled)
        rope.state_limit(config := copy.deepcopy(model.config), target)
    else:
        weights.require_exportable(lm.model, architecture, settings)
        train_length = lm.get_model_info()["dope"]["train_length"]
        config = rope.scaled_config(model.config, architecture, Method.base(settings, train_length, target))
    others = companions.of(model, lm.tokenizer, model_args)

    resolved = lm.resolve()
    record = _record(lm, resolved)
    model = weights.merged(lm.model, borrowed=not isinstance(lm.pretrained, str))
    log.info("Writing %s", folder)
    with checkpoint.staged(folder) as staging:
        if with_code:
            arguments = public_settings(fixed_settings(lm.settings, resolved))
            record[exported.ARGUMENTS] = arguments | ({"load_check": "warn"} if overruled else {})
            record[exported.SHIPPED_POSITIONS] = model.config.get_text_config().max_position_embeddings
            checkpoint.write(staging, model, dict(model.state_dict()), config, lm.tokenizer)
            add_code(staging, model, record, plugin_file(lm.settings))
        else:
            setattr(config, exported.KEY, record)
            state = weights.denoised(model, architecture, resolved)
            checkpoint.write(staging, model, state, config, lm.tokenizer)
            rope.verify(checkpoint.read_config(staging, config), architecture, resolved)
        if card:
            (staging / "README.md").write_text(card, encoding="utf-8")
        companions.copy_files(others, staging)
    return folder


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
    """An export is made to be handed on, so this names files, and holds no path and no source."""
    info = lm.get_model_info()["dope"]
    sources = {"pretrained": info["pretrained"], "peft": lm.peft, "delta": lm.delta}
    return {
        "format": exported.FORMAT,
        "version": __version__,
        **{name: model_name(str(source)) for name, source in sources.items() if source},
        **{name: info[name] for name in ("model_id", "dtype")},
        **public_settings(lm.settings.relevant()),
        **({"plugins": plugins} if (plugins := lm.settings.plugin_record()) else {}),
        "train_length": method.train_length,
        "heads": head_names(method.heads),
    }
