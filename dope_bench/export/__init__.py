"""Write a method into a checkpoint: as configuration and zeroed rows, or with a few lines of code."""

import copy
import logging
from os import PathLike
from pathlib import Path
from typing import Any

import transformers

from dope_bench.engine.applied import compare_with_stock
from dope_bench.engine.patch import unwrap
from dope_bench.errors import DopeError
from dope_bench.export import checkpoint, rope
from dope_bench.harness.lm import DopeLM
from dope_bench.methods.method import Method
from dope_bench.methods.registry import REGISTERED, is_installed
from dope_bench.methods.settings import Settings, head_names, require_method, setting_names
from dope_bench.models import exported
from dope_bench.models.applying import add_code, fixed_settings, plugin_file
from dope_bench.runs.labels import model_name, public_settings
from dope_bench.version import __version__

log = logging.getLogger(__name__)

SOURCES = ("pretrained", "peft", "delta", "tokenizer")


def export_model(output: str | PathLike[str], with_code: bool = False, **model_args: Any) -> Path:
    """Write the checkpoint for `DopeLM(**model_args)` into `output`, a new or empty folder.

    If `with_code`, it may hold any method, and loads only with `trust_remote_code=True`.
    Whatever can be refused is refused before calibration. No source, on disk or in memory, is altered.
    """
    return write_export(Path(output), model_args, with_code)


def write_export(output: Path, model_args: dict[str, Any], with_code: bool, card: str | None = None) -> Path:
    """`export_model`, with `card` as the README.md."""
    target = _check_settings(model_args, with_code)
    folder = checkpoint.check_output(output, [model_args.get(name) for name in SOURCES])
    lm = DopeLM(**model_args)
    exported.refuse_export(lm.config)
    architecture, model = lm.engine.architecture, unwrap(lm.model)
    checkpoint.require_space(folder, model)
    if with_code:  # The weights and the RoPE settings stay as they are.
        config = code_config(lm, target)
        compare_with_stock(lm.engine, lm.engine.load_check["verdict"] == "overruled")
    else:
        base = lm.resolver.base(lm.settings, target)
        checkpoint.require_exportable(lm.model, architecture, lm.settings, base)
        config = rope.scaled_config(model.config, architecture, base)
    others = checkpoint.other_files(model, lm.tokenizer, model_args)

    method = lm.resolve()
    model = checkpoint.merged(lm.model, borrowed=not isinstance(lm.pretrained, str))
    log.info("Writing %s", folder)
    with checkpoint.staged(folder) as staging:
        if with_code:
            checkpoint.write(staging, model, {}, config, lm.tokenizer)
            add_method(staging, lm, method)
        else:
            setattr(config, exported.KEY, _record(lm, method))
            checkpoint.write(
                staging, model, checkpoint.zeroed(model, architecture, method), config, lm.tokenizer
            )
            rope.verify(type(config).from_pretrained(staging), architecture, method)
        if card:
            (staging / "README.md").write_text(card, encoding="utf-8")
        checkpoint.copy_files(others, staging)
    return folder


def _check_settings(model_args: dict[str, Any], with_code: bool) -> int:
    """Refuse what no model could be exported with, before one is loaded. Returns the target length."""
    settings = Settings.parse({n: model_args[n] for n in setting_names(model_args) if n in model_args})
    require_method(model_args)
    if not with_code:
        rope.require_static(settings)
    for entry in settings.entries:
        if with_code and entry.source and entry is REGISTERED.get(entry.name) and not is_installed(entry):
            raise DopeError(
                f"Cannot export {entry.name}: it is registered only in this program. Put its class in a file "
                "of its own, and name that with plugin=."
            )
    if settings.target_length is None:
        raise DopeError("Add target_length= to --model_args: the longest prompt plus reply for the export.")
    return settings.target_length


def code_config(lm: DopeLM, target: int, length: int = 0) -> Any:
    """The configuration of an export with code, whose method is at `target`, for up to `length` tokens."""
    checkpoint.require_writable(lm.model)
    model = unwrap(lm.model)
    for own in (type(model), type(model.config)):
        if getattr(transformers, own.__name__, None) is not own:
            raise DopeError(
                f"Cannot export this model with code: its class {own.__name__} is not one of transformers' "
                "own. Load it in your program, and call dope_bench.apply."
            )
    rope.set_limit(config := copy.deepcopy(model.config), length := max(length, target))
    setattr(config, exported.TRAITS, exported.traits(model, lm.engine.architecture, target, length))
    return config


def add_method(folder: Path, lm: DopeLM, method: Method) -> None:
    """Make the checkpoint in `folder`, which has a `code_config`, an export with code."""
    model, record = unwrap(lm.model), _record(lm, method) | {"target_length": method.target_length}
    arguments = public_settings(fixed_settings(lm.settings, method)) | {"target_length": method.target_length}
    overruled = lm.engine.load_check["verdict"] == "overruled"
    record[exported.ARGUMENTS] = arguments | ({"load_check": "warn"} if overruled else {})
    record[exported.SOURCE_POSITIONS] = model.config.get_text_config().max_position_embeddings
    add_code(folder, model, record, plugin_file(lm.settings))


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
