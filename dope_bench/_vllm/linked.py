"""A short-lived checkpoint for vLLM, which links to the source's weight files and copies none.

The tensors that a method changes go into one more file. Its name sorts last, so vLLM reads it last.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor
from transformers.utils import cached_file

_INDEX, _SINGLE, _CHANGED = "model.safetensors.index.json", "model.safetensors", "weights-changed.safetensors"
_LOCATING = ("revision", "subfolder", "cache_dir")
_ALTERING = ("peft", "delta", "gguf_file", "variant", "key_mapping", "ignore_mismatched_sizes")


def stored_weights(model: Any, model_args: Mapping[str, Any]) -> dict[str, Path]:
    """The file of each stored tensor. Empty unless `model` is just what safetensors files hold."""
    if any(model_args.get(name) for name in _ALTERING) or model_args.get("use_safetensors") is False:
        return {}
    if model.config.architectures != [type(model).__name__]:  # As when only its text part was loaded.
        return {}
    where = {name: str(model_args[name]) for name in _LOCATING if model_args.get(name)}
    try:
        config = cached_file(model.name_or_path, "config.json", local_files_only=True, **where)
    except OSError:
        return {}
    folder = Path(str(config)).parent.absolute()
    if (folder / _SINGLE).is_file():
        with safe_open(folder / _SINGLE, "pt") as file:
            return dict.fromkeys(file.keys(), folder / _SINGLE)
    if (folder / _INDEX).is_file():
        files = json.loads((folder / _INDEX).read_bytes())["weight_map"]
        return {name: folder / file for name, file in files.items()}
    return {}


def link(folder: Path, stored: Mapping[str, Path], changed: Mapping[str, Tensor]) -> None:
    files = sorted(set(stored.values()))
    names = {file: f"model-{number:05}.safetensors" for number, file in enumerate(files, 1)}
    for file, name in names.items():
        (folder / name).symlink_to(file)
    if changed:
        tensors = {name: tensor.cpu().contiguous() for name, tensor in changed.items()}
        save_file(tensors, folder / _CHANGED, {"format": "pt"})
    weights = {name: names[file] for name, file in stored.items()} | dict.fromkeys(changed, _CHANGED)
    (folder / _INDEX).write_text(json.dumps({"metadata": {}, "weight_map": weights}), encoding="utf-8")
