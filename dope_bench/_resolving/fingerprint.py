"""A model's identity, for the caches and the results file."""

import hashlib
import json
import re
from collections.abc import Iterator
from typing import Any

import torch
from accelerate.utils import align_module_device

from dope_bench._errors import DopeError

_NOT_COMPUTATION = ("transformers_version", "architectures", "use_cache", "dtype", "torch_dtype")
_BLOCK = 2**26
_ADDRESS = re.compile(r" at 0x[0-9a-f]+")


def model_fingerprint(model: Any, autocast: torch.dtype | None = None) -> str:
    """A hash of every weight, its dtype, the configuration and any adapter scaling; not of the path."""
    config = {
        name: value
        for name, value in model.config.to_diff_dict().items()
        if not name.startswith("_") and not name.endswith("_token_id") and name not in _NOT_COMPUTATION
    }
    digest = hashlib.sha256(json.dumps([config, str(autocast)], sort_keys=True, default=str).encode())
    for name, module in model.named_modules():
        if hasattr(module, "adapter_layer_names"):
            state = (getattr(module, "scaling", None), module.active_adapters, module.disable_adapters)
            digest.update(repr(state).encode())
        if next(module.parameters(recurse=False), None) is None and hasattr(module, "rope_type"):
            continue
        with align_module_device(module):
            for part, tensor in (
                *module.named_parameters(recurse=False),
                *module.named_buffers(recurse=False),
            ):
                digest.update(f"{name}.{part} {tensor.dtype} {tuple(tensor.shape)}".encode())
                try:
                    for data in _contents(tensor.data):
                        digest.update(data)
                except (RuntimeError, TypeError) as error:
                    raise DopeError(
                        f"Could not read the model's {name}.{part}, a {type(tensor).__name__} on "
                        f"{tensor.device}, for its fingerprint ({error}). Load the model without this kind "
                        "of quantisation or offloading."
                    ) from error
    return digest.hexdigest()[:16]


def _contents(tensor: Any) -> Iterator[Any]:
    """A tensor's bytes, a block at a time. A quantised one holds none itself, but tensors that do."""
    if hasattr(tensor, "__tensor_flatten__"):
        for name in tensor.__tensor_flatten__()[0]:
            inner = getattr(tensor, name)
            yield f"{name} {inner.dtype} {tuple(inner.shape)}".encode()
            yield from _contents(inner)
        # Such as how activations are quantised, which changes results and no weight.
        yield _ADDRESS.sub("", repr(tensor.__tensor_flatten__()[1])).encode()
        return
    if tensor.is_quantized:
        tensor = tensor.dequantize()
    flat = (tensor if tensor.layout == torch.strided else tensor.to_dense()).reshape(-1)
    if flat.stride() != (1,):
        flat = flat.clone(memory_format=torch.contiguous_format)
    for block in flat.view(torch.uint8).split(_BLOCK):
        yield block.cpu().numpy()
