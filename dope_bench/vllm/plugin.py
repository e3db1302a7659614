"""The entry point of the plug-in with which vLLM serves an export with code.

vLLM calls `register` in each of its processes, whatever the model. So the rest of this package is imported
only once an export is met. An export takes the architecture `DopeBench<stock>`, which a process without the
plug-in does not know, and so cannot run unextended.
"""

import logging
from dataclasses import dataclass
from importlib import import_module
from typing import Any

log = logging.getLogger(__name__)

RELEASES = ("0.32",)
"""Those whose internals the plug-in was tested against. The extra `vllm` names the same."""
PREFIX = "DopeBench"


def register() -> None:
    import vllm

    if ".".join(vllm.__version__.split(".")[:2]) not in RELEASES:
        log.warning("dope-bench's exports with code need vLLM %s, and will not load.", " or ".join(RELEASES))
        return
    from vllm.model_executor.models.config import MODELS_CONFIG_MAP
    from vllm.transformers_utils.config import _CONFIG_FORMAT_TO_CONFIG_PARSER as parsers

    models = vllm.ModelRegistry.models
    for name in [name for name in models if not name.startswith(PREFIX)]:
        models[PREFIX + name] = _Model(models[name])
        MODELS_CONFIG_MAP[PREFIX + name] = _Checks(MODELS_CONFIG_MAP.get(name))
    if not issubclass(parsers["hf"], _Parser):
        parsers["hf"] = type("Parser", (_Parser, parsers["hf"]), {})


def _loading() -> Any:
    """vLLM may have made a model's dtype and device torch's defaults. Our constants must not take them."""
    import torch
    from vllm.utils.torch_utils import set_default_torch_dtype

    with torch.device("cpu"), set_default_torch_dtype(torch.float32):
        return import_module("dope_bench.vllm.loading")


class _Parser:
    """Reads an export's config.json without running the code beside it."""

    def parse(
        self, model: Any, trust_remote_code: bool, revision: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        from transformers import PreTrainedConfig

        saved, _ = PreTrainedConfig.get_config_dict(model, revision=revision, **kwargs)
        if not str(saved.get("model_type")).startswith("dope_bench_"):
            return super().parse(model, trust_remote_code, revision, *args, **kwargs)  # type: ignore[misc]
        return saved, _loading().read_config(saved, PREFIX, kwargs.get("hf_overrides"))


@dataclass(frozen=True)
class _Model:
    """An entry of vLLM's registry of models."""

    stock: Any

    def inspect_model_cls(self) -> Any:
        return self.stock.inspect_model_cls()

    def load_model_cls(self) -> type:
        return _loading().extended(self.stock.load_model_cls())


@dataclass(frozen=True)
class _Checks:
    """vLLM's hooks on the configuration of an architecture: those of the stock one, if any, and ours."""

    stock: Any

    def verify_and_update_model_config(self, model_config: Any) -> None:
        if self.stock:
            self.stock.verify_and_update_model_config(model_config)
        _loading().limit_inputs(model_config)

    def verify_and_update_config(self, vllm_config: Any) -> None:
        if self.stock:
            self.stock.verify_and_update_config(vllm_config)
        _loading().check_options(vllm_config)
