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
from os import PathLike
from pathlib import Path
from typing import Any

import torch
import transformers
from huggingface_hub import snapshot_download
from huggingface_hub.errors import LocalEntryNotFoundError
from safetensors import SafetensorError
from torch import Tensor, nn
from transformers.utils import cached_file

from dope_bench.engine.architecture import Architecture, Layer
from dope_bench.engine.patch import unwrap
from dope_bench.errors import DopeError
from dope_bench.export.rope import as_saved, inexact, restated, with_legacy_keys
from dope_bench.methods import registry as plugins
from dope_bench.methods.base import Mask
from dope_bench.methods.method import Method
from dope_bench.methods.registry import REGISTERED
from dope_bench.methods.settings import Settings
from dope_bench.models.resolver import train_length

log = logging.getLogger(__name__)


# What the source has beside its weights, such as a processor and a licence. An export takes it along.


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


def copy_files(files: Mapping[Path, Path], folder: Path) -> None:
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


# The weights to write: adapters merged, and the chosen heads' rows of `q_proj` zeroed.


def require_writable(model: Any) -> None:
    _require_plain_weights(unwrap(model))
    if hasattr(model, "peft_config") and not hasattr(model, "merge_and_unload"):
        raise inexact(
            "this adapter",
            "it cannot be merged into the weights",
            "A LoRA adapter can: give its base model as pretrained= and the adapter as peft=.",
        )


def require_exportable(model: Any, architecture: Architecture, settings: Settings) -> None:
    """Refuse weights that cannot be written, or in which zeroed rows cannot stand for the denoiser."""
    require_writable(model)
    if settings.is_dope:
        length = train_length(settings, unwrap(model).config)
        method = Method.base(settings, length, settings.target_length or length).denoising(settings, ())
        what = f"{settings.method} on this {unwrap(model).config.model_type} model"
        attention = _attention_modules(unwrap(model))
        for number, layer in enumerate(architecture.layers):
            if layer.rotates:
                _require_separable(attention.get(number), layer, _removed(architecture, layer, method), what)


def _require_plain_weights(model: Any) -> None:
    stated = getattr(model.config, "quantization_config", None) or {}
    scheme = stated.get("quant_method") if isinstance(stated, dict) else stated.quant_method
    packed = any(not p.is_floating_point() or p.dtype.itemsize < 2 for p in model.parameters())
    if packed or scheme not in (None, "gguf"):  # transformers unpacks GGUF weights as it loads them.
        raise inexact(
            "quantised weights",
            "they are packed with scales of their own",
            "Export the unquantised model, then quantise the export.",
        )
    if any(parameter.is_meta for parameter in model.parameters()):
        raise inexact(
            "offloaded weights", "they are not in memory", "Load the model whole, as with --device cpu."
        )


def _removed(architecture: Architecture, layer: Layer, method: Method) -> Tensor:
    """[d] booleans: the coordinates of a chosen head to zero, in the order of `q_proj`'s rows."""
    assert isinstance(method.denoiser, Mask)
    rope = architecture.shipped(layer.kind, method.target_length)
    first, second = method._denoiser_hooks.removed(method.denoiser, rope).view(2, -1) & (rope.theta > 0)
    if not torch.equal(first, second):
        raise inexact(
            type(method.denoiser).__name__, "it zeroes half of a band, after rotation has mixed both"
        )
    removed = first.repeat_interleave(2) if layer.interleaved else first.repeat(2)
    return nn.functional.pad(removed, (0, layer.width - len(removed)))


def _require_separable(attention: Any, layer: Layer, removed: Tensor, what: str) -> None:
    """Zero rows must give zero coordinates of Q, and change no other coordinate."""
    if getattr(getattr(attention, "q_proj", None), "out_features", None) != layer.heads * layer.width:
        raise inexact(what, "it has no q_proj that holds the queries and nothing else")
    for name, norm in attention.named_children():
        if "norm" not in name or name.startswith(("k_", "key_", "v_")):
            continue
        if removed.any() and not removed.all():
            raise inexact(what, "its QK-norm would rescale the coordinates that remain")
        if [tuple(parameter.shape) for parameter in norm.parameters()] != [(layer.width,)]:
            raise inexact(what, f"its {name} has a bias or spans several heads")


def _attention_modules(model: Any) -> dict[int, Any]:
    """By layer."""
    modules = model.get_decoder().modules()
    return {m.layer_idx: m for m in modules if hasattr(m, "layer_idx") and hasattr(m, "is_causal")}


def merged(model: Any, borrowed: bool) -> Any:
    """The model with any PEFT adapter merged in. Merging works in place, so a borrowed model is copied."""
    if not hasattr(model, "merge_and_unload"):
        return model
    if model.dtype != torch.float32:
        log.warning("Merging the adapter rounds it to %s. dtype=float32 avoids that.", model.dtype)
    model = copy.deepcopy(model) if borrowed else model
    if model.config.get_text_config().tie_word_embeddings:
        # An adapter on one of two tied matrices must not reach the other.
        head = model.get_output_embeddings()
        head = head.get_base_layer() if hasattr(head, "get_base_layer") else head
        if not hasattr(head, "modules_to_save"):
            head.weight = nn.Parameter(head.weight.detach().clone())
    return model.merge_and_unload(safe_merge=True)


def denoised(model: Any, architecture: Architecture, method: Method) -> dict[str, Tensor]:
    """The model's state dict. Only the tensors that change are copies."""
    return dict(model.state_dict()) | changed(model, architecture, method)


def changed(model: Any, architecture: Architecture, method: Method) -> dict[str, Tensor]:
    """The tensors in which `method` zeroes rows, by name."""
    tensors: dict[str, Tensor] = {}
    names = {module: name for name, module in model.named_modules()}
    attention = _attention_modules(model)
    for number, head in method.heads:
        layer, projection = architecture.layers[number], attention[number].q_proj
        rows = torch.zeros(layer.heads, layer.width, dtype=torch.bool)
        rows[head] = _removed(architecture, layer, method)
        for part, parameter in projection.named_parameters():  # The weight, and the bias if there is one.
            tensor = tensors.setdefault(f"{names[projection]}.{part}", parameter.detach().clone())
            tensor[rows.flatten().to(tensor.device)] = 0
    return tensors


# The output folder, which appears whole or not at all.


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


# What an export with code cannot hold.


def require_portable(settings: Settings) -> None:
    """Refuse a method whose code another process could not find."""
    for entry in settings.entries:
        if entry.source and entry is REGISTERED.get(entry.name) and not plugins.is_installed(entry):
            raise DopeError(
                f"Cannot export {entry.name}: it is registered only in this program. Put its class in a file "
                "of its own, and name that with plugin=."
            )


def require_stock_class(model: Any) -> None:
    for own in (type(model), type(model.config)):
        if getattr(transformers, own.__name__, None) is not own:
            raise DopeError(
                f"Cannot export this model with code: its class {own.__name__} is not one of transformers' "
                "own. Load it in your program, and call dope_bench.apply."
            )
