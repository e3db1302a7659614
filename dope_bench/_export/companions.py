"""What the source has beside its weights, such as a processor and a licence. An export takes it along."""

import shutil
from collections.abc import Mapping
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from huggingface_hub import snapshot_download
from huggingface_hub.errors import LocalEntryNotFoundError
from transformers.utils import cached_file

from dope_bench._errors import DopeError

_FORMATS = "safetensors bin pt pth ckpt gguf ggml h5 msgpack onnx onnx_data ot npz tflite mlmodel nemo distcp"
_WEIGHTS = (*(f"*.{suffix}" for suffix in _FORMATS.split()), "*.index.json")
_OTHER_MODELS = ("config.json", "params.json", "adapter_config.json")
"""A loader that found one of these would make the source's model, or look for an adapter."""
_TOKENIZER = ("*token*", "vocab*", "merges.txt", "tekken.json", "*.model", "*chat_template*")


def of(model: Any, tokenizer: Any, model_args: Mapping[str, Any]) -> dict[Path, Path]:
    """Each file, by its place in the export. Left out: hidden files, and subfolders with a model in them."""
    left_out = (".*", "__pycache__", *_WEIGHTS, *_OTHER_MODELS)
    if tokenizer.name_or_path != model.name_or_path:
        left_out += _TOKENIZER

    def files(folder: Path) -> list[Path]:
        paths = [path for path in folder.iterdir() if not any(fnmatch(path.name, p) for p in left_out)]
        inner = [path for path in paths if path.is_dir() and not path.is_symlink() and not _has_model(path)]
        return [*filter(Path.is_file, paths), *(file for path in inner for file in files(path))]

    source = _folder(model.name_or_path, model_args)
    return {file.relative_to(source): file for file in files(source)} if source else {}


def copy(files: Mapping[Path, Path], folder: Path) -> None:
    """What the export has written itself stays."""
    for place, file in files.items():
        if not (folder / place).exists():
            (folder / place).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, folder / place)


def _has_model(folder: Path) -> bool:
    return any((folder / name).exists() for name in _OTHER_MODELS)


def _folder(name: str, model_args: Mapping[str, Any]) -> Path | None:
    """None for a model that was made in memory, or is one GGUF file among whatever else."""
    if not name or model_args.get("gguf_file"):
        return None
    where: dict[str, Any] = {n: str(model_args[n]) for n in ("revision", "cache_dir") if model_args.get(n)}
    inner = str(model_args.get("subfolder") or "")
    try:
        config = Path(str(cached_file(name, "config.json", subfolder=inner, local_files_only=True, **where)))
    except (OSError, ValueError):
        return None
    if not Path(name).is_dir():  # Loading fetched only what it needed.
        where |= {"revision": config.parents[len(Path(inner).parts)].name, "token": model_args.get("token")}
        try:
            with suppress(LocalEntryNotFoundError):  # With no Hub, the cache is all that the source has.
                snapshot_download(name, ignore_patterns=list(_WEIGHTS), **where)
        except Exception as error:  # Its HTTP and storage back ends share no base class.
            raise DopeError(
                f"Could not fetch the other files of {name} ({' '.join(str(error).split())}). Try again, or "
                "set HF_HUB_OFFLINE=1 to take only those in the cache."
            ) from error
    return config.parent if config.is_file() else None
