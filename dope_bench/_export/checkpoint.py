"""The output folder, which appears whole or not at all."""

import glob
import json
import logging
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from torch import Tensor

from dope_bench._errors import DopeError
from dope_bench._export.rope import as_saved, restated, with_legacy_keys

log = logging.getLogger(__name__)


def check_output(output: Path, sources: Iterable[object]) -> Path:
    """The output's full path, if writing there overwrites nothing and leaves every source folder alone."""
    folder = output.expanduser().resolve()
    for source in sources:
        path = source if isinstance(source, str | PathLike) else getattr(source, "name_or_path", None)
        if path and Path(path).exists() and folder.is_relative_to(Path(path).resolve()):
            raise DopeError(f"{output} is within the source {path}. Choose an --output outside it.")
    if folder.exists() and not (folder.is_dir() and _is_empty(folder)):
        raise DopeError(f"{output} exists and is not an empty folder. Remove it, or choose another --output.")
    if not ((home := _nearest(folder)).is_dir() and os.access(home, os.W_OK | os.X_OK)):
        raise DopeError(f"Cannot write in {home}. Choose another --output.")
    return folder


def _is_empty(folder: Path) -> bool:
    """A new file system has a lost+found."""
    return all(path.name == "lost+found" or path.match(".*.partial") for path in folder.iterdir())


def _nearest(folder: Path) -> Path:
    return next(path for path in (folder, *folder.parents) if path.exists())


def require_space(folder: Path, model: Any) -> None:
    needed = sum(parameter.nbytes for parameter in model.parameters())
    free = shutil.disk_usage(_nearest(folder)).free
    if needed > free:
        raise DopeError(
            f"The checkpoint needs {needed / 2**30:.2f} GiB, and the disk of {folder} has "
            f"{free / 2**30:.2f} GiB free. Free some space, or choose another --output."
        )


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A hidden folder, whose content is that of `folder` if the block succeeds.

    One that exists is filled and not replaced: it may be a mount point, or someone's working directory.
    """
    home = folder if folder.exists() else folder.parent
    for stale in home.glob(f".{glob.escape(folder.name)}.*.partial"):
        log.warning("%s is from an export that was killed or is still running. Delete it if killed.", stale)
    staging = home / f".{folder.name}.{uuid.uuid4().hex[:8]}.partial"
    try:
        staging.mkdir(parents=True)
        yield staging
        if folder.exists():
            _fill(folder, staging)
        else:
            staging.rename(folder)
    except (OSError, SafetensorError) as error:
        raise DopeError(
            f"Could not write {folder}: {error}. Free some space, or choose another --output."
        ) from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _fill(folder: Path, staging: Path) -> None:
    """config.json goes last, so that not even a hard kill leaves a part that loads."""
    if not _is_empty(folder):
        raise DopeError(f"Something was put into {folder} meanwhile. Choose another --output.")
    names = sorted((path.name for path in staging.iterdir()), key=lambda name: name == "config.json")
    try:
        for name in names:
            (staging / name).rename(folder / name)
    except BaseException:
        for name in reversed(names):
            if not (staging / name).exists():
                (folder / name).rename(staging / name)
        raise


def write(folder: Path, model: Any, state: dict[str, Tensor], config: Any, tokenizer: Any) -> None:
    """Save `state` through an empty twin of `model`, as saving edits a model and one from GGUF refuses."""
    vars(config).pop("quantization_config", None)
    tied = torch.equal(model.get_input_embeddings().weight.cpu(), model.get_output_embeddings().weight.cpu())
    if not tied:  # As after merging an adapter. A server would otherwise drop the output matrix.
        config.tie_word_embeddings = config.get_text_config().tie_word_embeddings = False
    with torch.device("meta"):
        twin = type(model)(config)
    twin.load_state_dict(state, assign=True)
    if tied and config.get_text_config().tie_word_embeddings:
        twin.get_output_embeddings().weight = twin.get_input_embeddings().weight
    twin.save_pretrained(folder, max_shard_size="5GB")
    _add_legacy_keys(folder / "config.json", config.get_text_config().rope_parameters)
    _write_companions(folder, model, config, tokenizer)
    for shard in folder.glob("*.safetensors"):  # safetensors may leave them readable by their owner alone.
        shutil.copymode(folder / "config.json", shard)


def write_without_weights(folder: Path, model: Any, config: Any, tokenizer: Any) -> None:
    (folder / "config.json").write_text(json.dumps(as_saved(config), indent=2) + "\n", encoding="utf-8")
    _write_companions(folder, model, config, tokenizer)


def _add_legacy_keys(path: Path, rope_parameters: dict[str, Any]) -> None:
    with editing(path) as saved:
        with_legacy_keys(saved, rope_parameters)


def _write_companions(folder: Path, model: Any, config: Any, tokenizer: Any) -> None:
    text = config.get_text_config()
    length = getattr(text, "n_positions", None) or text.max_position_embeddings
    # Not through `save_pretrained`, which rejects settings that many published checkpoints have.
    model.generation_config.to_json_file(folder / "generation_config.json")
    with editing(folder / "generation_config.json") as saved:
        saved |= restated(saved, length)
    tokenizer.save_pretrained(folder)
    if getattr(getattr(tokenizer, "backend_tokenizer", None), "truncation", None):
        with editing(folder / "tokenizer.json") as saved:
            saved["truncation"]["max_length"] = length
    if not (folder / "tokenizer_config.json").exists():  # Mistral's own tokenizer has none.
        return
    with editing(folder / "tokenizer_config.json") as saved:
        saved |= restated(saved, length) | {"model_max_length": length}
        if saved["tokenizer_class"] == "TokenizersBackend":  # A name that transformers 4 does not know.
            saved["tokenizer_class"] = "PreTrainedTokenizerFast"


@contextmanager
def editing(path: Path) -> Iterator[dict[str, Any]]:
    saved = json.loads(path.read_bytes())
    yield saved
    path.write_text(json.dumps(saved, indent=2) + "\n", encoding="utf-8")


def read_config(folder: Path, like: Any) -> Any:
    return type(like).from_pretrained(folder)
