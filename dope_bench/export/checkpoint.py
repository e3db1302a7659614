"""An export's weights and files. The folder appears whole or not at all."""

import copy
import glob
import json
import logging
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import snapshot_download
from huggingface_hub.errors import LocalEntryNotFoundError
from safetensors import SafetensorError
from torch import Tensor, nn
from transformers.utils import cached_file

from dope_bench.engine.architecture import Architecture, Layer
from dope_bench.engine.patch import unwrap
from dope_bench.errors import DopeError
from dope_bench.export.rope import Inexact, as_saved, limits
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings

log = logging.getLogger(__name__)

_FORMATS = "safetensors bin pt pth ckpt gguf ggml h5 msgpack onnx onnx_data ot npz tflite mlmodel nemo distcp"
_WEIGHTS = (*(f"*.{suffix}" for suffix in _FORMATS.split()), "*.index.json")
_OTHER_MODELS = ("config.json", "params.json", "adapter_config.json")  # a loader would take these for ours
_TOKENIZER = ("*token*", "vocab*", "merges.txt", "tekken.json", "*.model", "*chat_template*")


def require_writable(model: Any) -> None:
    """Refuse weights that no export can hold."""
    stated = getattr(model.config, "quantization_config", None) or {}
    scheme = stated.get("quant_method") if isinstance(stated, dict) else stated.quant_method
    packed = any(not p.is_floating_point() or p.dtype.itemsize < 2 for p in model.parameters())
    if packed or scheme not in (None, "gguf"):  # transformers unpacks GGUF weights as it loads them.
        raise Inexact("quantised weights", "they are packed", "Export the unquantised model, then quantise.")
    if any(parameter.is_meta for parameter in model.parameters()):
        raise Inexact("offloaded weights", "they are not in memory", "Load them all, as with --device cpu.")
    if hasattr(model, "peft_config") and not hasattr(model, "merge_and_unload"):
        advice = "A LoRA adapter can: give its base model as pretrained= and the adapter as peft=."
        raise Inexact("this adapter", "it cannot be merged into the weights", advice)


def require_exportable(model: Any, architecture: Architecture, settings: Settings, base: Method) -> None:
    """`require_writable`; and zeroed rows must zero the denoiser's coordinates of Q, and change no other."""
    require_writable(model)
    if not settings.is_dope:
        return
    what, method = f"{settings.method} on this {model.config.model_type} model", base.denoising(settings, ())
    modules = _attention_modules(unwrap(model))
    for number, layer in enumerate(architecture.layers):
        if not layer.rotates:
            continue
        attention, removed = modules.get(number, nn.Module()), _removed(architecture, layer, method)
        if getattr(getattr(attention, "q_proj", None), "out_features", None) != layer.heads * layer.width:
            raise Inexact(what, "it has no q_proj that holds the queries and nothing else")
        for name, norm in attention.named_children():
            if "norm" in name and not name.startswith(("k_", "key_", "v_")):
                if removed.any() and not removed.all():
                    raise Inexact(what, "its QK-norm would rescale the coordinates that remain")
                if [parameter.shape for parameter in norm.parameters()] != [(layer.width,)]:
                    raise Inexact(what, f"its {name} has a bias or spans several heads")


def _attention_modules(model: Any) -> dict[int, Any]:
    modules = model.get_decoder().modules()
    return {m.layer_idx: m for m in modules if hasattr(m, "layer_idx") and hasattr(m, "is_causal")}


def _removed(architecture: Architecture, layer: Layer, method: Method) -> Tensor:
    """[d] booleans: the coordinates of a chosen head to zero, in the order of `q_proj`'s rows."""
    rope = architecture.pretrained_rope(layer.kind, method.target_length)
    first, second = method.removed(rope).view(2, -1) & (rope.theta > 0)
    if not torch.equal(first, second):
        raise Inexact(type(method.denoiser).__name__, "it zeroes half of a band, and rotation mixes both")
    removed = first.repeat_interleave(2) if layer.interleaved else first.repeat(2)
    return nn.functional.pad(removed, (0, layer.width - len(removed)))


def zeroed(model: Any, architecture: Architecture, method: Method) -> dict[str, Tensor]:
    """Copies of the tensors in which `method` zeroes rows, by name."""
    tensors: dict[str, Tensor] = {}
    names, attention = {module: name for name, module in model.named_modules()}, _attention_modules(model)
    for number, head in method.heads:
        layer, projection = architecture.layers[number], attention[number].q_proj
        rows = torch.zeros(layer.heads, layer.width, dtype=torch.bool)
        rows[head] = _removed(architecture, layer, method)
        for part, parameter in projection.named_parameters():  # The weight, and the bias if there is one.
            tensor = tensors.setdefault(f"{names[projection]}.{part}", parameter.detach().clone())
            tensor[rows.flatten().to(tensor.device)] = 0
    return tensors


def merged(model: Any, borrowed: bool) -> Any:
    """The model with any PEFT adapter merged in. Merging works in place, so a borrowed model is copied."""
    if not hasattr(model, "merge_and_unload"):
        return model
    if model.dtype != torch.float32:
        log.warning("Merging the adapter rounds it to %s. dtype=float32 avoids that.", model.dtype)
    model = copy.deepcopy(model) if borrowed else model
    if model.config.get_text_config().tie_word_embeddings:  # An adapter on one must not reach the other.
        head = model.get_output_embeddings()
        head = head.get_base_layer() if hasattr(head, "get_base_layer") else head
        if not hasattr(head, "modules_to_save"):
            head.weight = nn.Parameter(head.weight.detach().clone())
    return model.merge_and_unload(safe_merge=True)


def write(folder: Path, model: Any, changed: dict[str, Tensor], config: Any, tokenizer: Any) -> None:
    """Save through an empty twin of `model`, since saving edits a model, and one from GGUF refuses."""
    vars(config).pop("quantization_config", None)
    tied = torch.equal(model.get_input_embeddings().weight.cpu(), model.get_output_embeddings().weight.cpu())
    if not tied:  # As after merging an adapter. A server would otherwise drop the output matrix.
        config.tie_word_embeddings = config.get_text_config().tie_word_embeddings = False
    with torch.device("meta"):
        twin = type(model)(config)
    twin.load_state_dict(dict(model.state_dict()) | changed, assign=True)
    if tied and config.get_text_config().tie_word_embeddings:
        twin.get_output_embeddings().weight = twin.get_input_embeddings().weight
    twin.save_pretrained(folder, max_shard_size="5GB")
    write_configs(folder, model, twin.config, tokenizer)
    for shard in folder.glob("*.safetensors"):  # safetensors may leave them readable by their owner alone.
        shutil.copymode(folder / "config.json", shard)


def write_configs(folder: Path, model: Any, config: Any, tokenizer: Any) -> None:
    """config.json, the generation defaults and the tokenizer, all with the length limit of `config`."""
    text = config.get_text_config()
    length = getattr(text, "n_positions", None) or text.max_position_embeddings
    (folder / "config.json").write_text(json.dumps(as_saved(config), indent=2) + "\n", encoding="utf-8")
    # Not through `save_pretrained`, which rejects settings that many published checkpoints have.
    model.generation_config.to_json_file(folder / "generation_config.json")
    with editing(folder / "generation_config.json") as saved:
        saved |= limits(saved, length)
    tokenizer.save_pretrained(folder)
    if getattr(getattr(tokenizer, "backend_tokenizer", None), "truncation", None):
        with editing(folder / "tokenizer.json") as saved:
            saved["truncation"]["max_length"] = length
    if (folder / "tokenizer_config.json").exists():  # Mistral's own tokenizer has none.
        with editing(folder / "tokenizer_config.json") as saved:
            saved |= limits(saved, length) | {"model_max_length": length}
            if saved["tokenizer_class"] == "TokenizersBackend":  # A name that transformers 4 does not know.
                saved["tokenizer_class"] = "PreTrainedTokenizerFast"


@contextmanager
def editing(path: Path) -> Iterator[dict[str, Any]]:
    saved = json.loads(path.read_bytes())
    yield saved
    path.write_text(json.dumps(saved, indent=2) + "\n", encoding="utf-8")


def source_folder(model: Any, model_args: Mapping[str, Any]) -> Path | None:
    """Where `model` was read from. None if it was made in memory, or is one GGUF file among others."""
    if model.name_or_path and not model_args.get("gguf_file"):
        where = {n: str(model_args[n]) for n in ("revision", "subfolder", "cache_dir") if model_args.get(n)}
        with suppress(OSError, ValueError):
            config = cached_file(model.name_or_path, "config.json", local_files_only=True, **where)
            return Path(config).parent.absolute() if config else None
    return None


def other_files(model: Any, tokenizer: Any, model_args: Mapping[str, Any]) -> dict[Path, Path]:
    """What the source has beside its model, such as a processor and a licence, by its path in the export."""
    name, source = model.name_or_path, source_folder(model, model_args)
    if source is None:
        return {}
    if not Path(name).is_dir():  # Loading fetched only what it needed from the Hub.
        commit = source.parts[-1 - len(Path(str(model_args.get("subfolder") or "")).parts)]
        access: dict[str, Any] = {n: model_args.get(n) for n in ("cache_dir", "token")}
        try:
            with suppress(LocalEntryNotFoundError):  # With no Hub, the cache is all that the source has.
                snapshot_download(name, revision=commit, ignore_patterns=list(_WEIGHTS), **access)
        except Exception as error:  # Its HTTP and storage back ends share no base class.
            raise DopeError(
                f"Could not fetch the other files of {name} ({' '.join(str(error).split())}). Try again, or "
                "set HF_HUB_OFFLINE=1 to take only those in the cache."
            ) from error
    left_out = (".*", "__pycache__", *_WEIGHTS, *_OTHER_MODELS)
    if tokenizer.name_or_path != name:
        left_out += _TOKENIZER

    def files(folder: Path) -> Iterator[Path]:
        for path in folder.iterdir():
            if any(fnmatch(path.name, pattern) for pattern in left_out):
                continue
            if path.is_file():
                yield path
            elif path.is_dir() and not (path.is_symlink() or any((path / n).exists() for n in _OTHER_MODELS)):
                yield from files(path)

    return {file.relative_to(source): file for file in files(source)}


def copy_files(files: Mapping[Path, Path], folder: Path) -> None:
    """What the export has written itself stays."""
    for path, file in files.items():
        if not (folder / path).exists():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, folder / path)


def check_output(output: Path, sources: Iterable[object]) -> Path:
    """The output's full path, if writing there overwrites nothing and leaves every source folder alone."""
    folder = output.expanduser().resolve()
    for source in sources:
        path = source if isinstance(source, str | os.PathLike) else getattr(source, "name_or_path", None)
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
    needed = sum(parameter.nbytes for parameter in model.parameters()) / 2**30
    free = shutil.disk_usage(_nearest(folder)).free / 2**30
    if needed > free:
        raise DopeError(f"{folder} needs {needed:.2f} GiB, and its disk has {free:.2f} GiB free.")


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A hidden folder, whose content is that of `folder` if the block succeeds."""
    home = folder if folder.exists() else folder.parent
    for stale in home.glob(f".{glob.escape(folder.name)}.*.partial"):
        log.warning("%s is from an export that was killed or is still running. Delete it if killed.", stale)
    staging = home / f".{folder.name}.{uuid.uuid4().hex[:8]}.partial"
    try:
        staging.mkdir(parents=True)
        yield staging
        if folder.exists():  # It may be a mount point or a working directory, which cannot be replaced.
            _fill(folder, staging)
        else:
            staging.rename(folder)
    except (OSError, SafetensorError) as error:
        raise DopeError(f"Could not write {folder}: {error}. Free space, or change --output.") from error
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
