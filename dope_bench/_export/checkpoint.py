"""The output folder, which appears whole or not at all."""

import glob
import json
import logging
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
from dope_bench._export.rope import as_saved, with_legacy_keys

log = logging.getLogger(__name__)


def check_output(output: Path, sources: Iterable[object]) -> Path:
    """The output's full path, if writing there overwrites nothing and leaves every source folder alone."""
    folder = output.expanduser().resolve()
    for source in sources:
        path = source if isinstance(source, str | PathLike) else getattr(source, "name_or_path", None)
        if path and Path(path).exists() and folder.is_relative_to(Path(path).resolve()):
            raise DopeError(f"{output} is within the source {path}. Choose an --output outside it.")
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise DopeError(f"{output} exists and is not an empty folder. Remove it, or choose another --output.")
    return folder


def require_space(folder: Path, model: Any) -> None:
    needed = sum(parameter.nbytes for parameter in model.parameters())
    free = shutil.disk_usage(next(parent for parent in folder.parents if parent.exists())).free
    if needed > free:
        raise DopeError(
            f"The checkpoint needs {needed / 2**30:.2f} GiB, and the disk of {folder} has "
            f"{free / 2**30:.2f} GiB free. Free some space, or choose another --output."
        )


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A hidden folder beside `folder`, which takes its name if the block succeeds."""
    for stale in folder.parent.glob(f".{glob.escape(folder.name)}.*.partial"):
        log.warning("%s is from an export that was killed or is still running. Delete it if killed.", stale)
    staging = folder.with_name(f".{folder.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        staging.mkdir(parents=True)
        yield staging
        if folder.exists():
            folder.rmdir()  # Fails, as it should, if something has been put there meanwhile.
        staging.rename(folder)
    except (OSError, SafetensorError) as error:
        raise DopeError(
            f"Could not write {folder}: {error}. Free some space, or choose another --output."
        ) from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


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
    # Not through `save_pretrained`, which rejects settings that many published checkpoints have.
    model.generation_config.to_json_file(folder / "generation_config.json")
    tokenizer.save_pretrained(folder)
    if not (folder / "tokenizer_config.json").exists():  # Mistral's own tokenizer has none.
        return
    text = config.get_text_config()
    length = getattr(text, "n_positions", None) or text.max_position_embeddings
    with editing(folder / "tokenizer_config.json") as saved:
        saved["model_max_length"] = max(tokenizer.model_max_length, length)
        if saved["tokenizer_class"] == "TokenizersBackend":  # A name that transformers 4 does not know.
            saved["tokenizer_class"] = "PreTrainedTokenizerFast"


@contextmanager
def editing(path: Path) -> Iterator[dict[str, Any]]:
    saved = json.loads(path.read_bytes())
    yield saved
    path.write_text(json.dumps(saved, indent=2) + "\n", encoding="utf-8")


def read_config(folder: Path, like: Any) -> Any:
    return type(like).from_pretrained(folder)
