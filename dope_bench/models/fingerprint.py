"""What keys stored replies and spectra: the weights, a plug-in's outputs and the computation's version.

A key also holds the model's fingerprint, the method and the tokens, so most changes miss by themselves.
A change that gives the same inputs another result needs a word in `Architecture.corrections`, so that
only the models it touches miss.
"""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from accelerate.utils import align_module_device
from torch import Tensor

from dope_bench.engine.architecture import Architecture
from dope_bench.engine.encoding import is_scaled
from dope_bench.errors import DopeError
from dope_bench.files import cache_dir, write_atomic
from dope_bench.methods.method import Method

VERSION = "0.1.0"
"""The release since which results have stood. Raising it makes every user compute everything again."""
_NOT_COMPUTATION = ("transformers_version", "architectures", "use_cache", "dtype", "torch_dtype")
_ROW_BYTES = 8 * 4093
"""A prime number of words, so that no layer's rows line up with those of the checksum."""
_STORED_FROM = 2**30
"""Weights of this many bytes take long enough to hash that their fingerprint is kept in the cache folder."""
_known: dict[str, str] = {}


def of_replies(architecture: Architecture) -> str:
    return "+".join((VERSION, *architecture.corrections))


def of_spectra(architecture: Architecture) -> str:
    return "+".join((VERSION, *(word for word in architecture.corrections if word != "longrope")))


def with_outputs(method: Method, architecture: Architecture) -> Method:
    """`method`, keyed by what its plug-ins compute on this model: their source hides what they read."""
    outputs: dict[int | None, str] = {}
    (scaling, *denoiser), length = method.entries, method.target_length
    if scaling.source:
        kinds = dict.fromkeys(layer.kind for layer in architecture.layers if is_scaled(layer))
        outputs[None] = method.hash_scaling(
            [architecture.pretrained_rope(kind, length) for kind in kinds], length
        )
    if denoiser and denoiser[0].source:
        for number in sorted({number for number, _ in method.heads}):
            layer = architecture.layers[number]
            rope = architecture.pretrained_rope(layer.kind, length)
            outputs[number] = method.hash_denoiser(number, rope, layer.width, layer.device)
    return replace(method, outputs=tuple(outputs.items()))


def model_fingerprint(model: Any, autocast: torch.dtype | None = None) -> str:
    """A hash of every weight, its dtype, the configuration and any adapter scaling; not of the path.

    Hashing copies each weight to the host. So the result is kept under a checksum, which is summed where the
    weights are. Nothing cheaper would do: a write through `.data` leaves no other trace.
    """
    checksum, size = hashlib.sha256(), 0
    for part in _parts(model, autocast):
        checksum.update(part if isinstance(part, bytes) else _sums(part).cpu().numpy().data)
        size += len(part)
    key, stored = checksum.hexdigest()[:32], size >= _STORED_FROM
    path = cache_dir() / "fingerprints" / f"{key}.v1"
    with suppress(OSError):
        if stored and (found := re.fullmatch(rb"[0-9a-f]{16}", path.read_bytes())):
            return found[0].decode()
    if key not in _known:
        digest = hashlib.sha256()
        for part in _parts(model, autocast):
            digest.update(part if isinstance(part, bytes) else part.cpu().numpy().data)
        _known[key] = digest.hexdigest()[:16]
        with suppress(DopeError):
            if stored:
                write_atomic(path, _known[key])
    return _known[key]


def _sums(block: Tensor) -> Tensor:
    """Bytes as a table of 64-bit words: the sum of each row and of each column, and the bytes left over."""
    whole = len(block) // _ROW_BYTES * _ROW_BYTES
    if not whole:
        return block
    block = block.clone() if block.data_ptr() % 8 or block.storage_offset() % 8 else block
    words = block[:whole].view(torch.int64).view(-1, _ROW_BYTES // 8)
    return torch.cat((words.sum(0).view(torch.uint8), words.sum(1).view(torch.uint8), block[whole:]))


def _parts(model: Any, autocast: torch.dtype | None) -> Iterator[bytes | Tensor]:
    """All that the fingerprint covers, in order. Stored replies and spectra depend on every byte."""
    config = {
        name: value
        for name, value in model.config.to_diff_dict().items()
        if not name.startswith("_") and not name.endswith("_token_id") and name not in _NOT_COMPUTATION
    }
    yield json.dumps([config, str(autocast)], sort_keys=True, default=str).encode()
    for name, module in model.named_modules():
        if hasattr(module, "adapter_layer_names"):
            state = (getattr(module, "scaling", None), module.active_adapters, module.disable_adapters)
            yield repr(state).encode()
        if next(module.parameters(recurse=False), None) is None and hasattr(module, "rope_type"):
            continue
        with align_module_device(module):
            own = (*module.named_parameters(recurse=False), *module.named_buffers(recurse=False))
            for part, tensor in own:
                yield f"{name}.{part} {tensor.dtype} {tuple(tensor.shape)}".encode()
                try:
                    yield from _contents(tensor.data)
                except (RuntimeError, TypeError) as error:
                    raise DopeError(
                        f"Could not read {name}.{part} on {tensor.device} for the model's fingerprint "
                        f"({error}). Load the model without this kind of quantisation or offloading."
                    ) from error


def _contents(tensor: Any) -> Iterator[bytes | Tensor]:
    """A tensor's bytes, a block at a time. A quantised one holds none itself, but tensors that do."""
    if hasattr(tensor, "__tensor_flatten__"):
        for name in tensor.__tensor_flatten__()[0]:
            inner = getattr(tensor, name)
            yield f"{name} {inner.dtype} {tuple(inner.shape)}".encode()
            yield from _contents(inner)
        # Such as how activations are quantised, which changes results and no weight.
        yield re.sub(r" at 0x[0-9a-f]+", "", repr(tensor.__tensor_flatten__()[1])).encode()
        return
    if tensor.is_quantized:
        tensor = tensor.dequantize()
    flat = (tensor if tensor.layout == torch.strided else tensor.to_dense()).reshape(-1)
    if flat.stride() != (1,):
        flat = flat.clone(memory_format=torch.contiguous_format)
    flat.view(torch.uint8)[:1].cpu().numpy()  # What cannot be read fails here, where its name is known.
    yield from flat.view(torch.uint8).split(2**26)
