"""A model's identity, for the caches and the results file."""

import hashlib
import json
from typing import Any

import torch
from accelerate.utils import align_module_device

_NOT_COMPUTATION = ("transformers_version", "architectures", "use_cache", "dtype", "torch_dtype")
_BLOCK = 2**26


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
                for block in tensor.data.reshape(-1).view(torch.uint8).split(_BLOCK):
                    digest.update(block.cpu().numpy())
    return digest.hexdigest()[:16]
