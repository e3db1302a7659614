"""The entry point of the plug-in with which vLLM serves an export with code.

vLLM calls `register` in each of its processes, whatever the model. So the rest of this package is imported
only once an export is met. An export takes the architecture `DopeBench<stock>`, which a process without the
plug-in does not know, and so cannot run unextended.
"""

import logging
from typing import Any, NamedTuple

log = logging.getLogger(__name__)

RELEASES = ("0.32",)
"""Those whose internals the plug-in was tested against. The extra `vllm` names the same."""
PREFIX = "DopeBench"


def register() -> None:
    import vllm

    if ".".join(vllm.__version__.split(".")[:2]) not in RELEASES:
        log.warning("dope-bench's exports with code need vLLM %s, and will not load.", " or ".join(RELEASES))
        return
    from transformers import PreTrainedConfig
    from vllm.transformers_utils.config import _CONFIG_FORMAT_TO_CONFIG_PARSER, HFConfigParser

    class Parser(HFConfigParser):
        """Reads an export's config.json without running the code beside it."""

        def parse(self, model: Any, trust_remote_code: bool, revision: Any = None, **kwargs: Any) -> Any:
            saved, _ = PreTrainedConfig.get_config_dict(model, revision=revision, **kwargs)
            if not str(saved.get("model_type")).startswith("dope_bench_"):
                return super().parse(model, trust_remote_code, revision, **kwargs)
            from dope_bench.vllm.loading import read_config

            return saved, read_config(saved, PREFIX, kwargs.get("hf_overrides"))

    _CONFIG_FORMAT_TO_CONFIG_PARSER["hf"], models = Parser, vllm.ModelRegistry.models
    models |= {PREFIX + name: _Model(own) for name, own in models.items() if not name.startswith(PREFIX)}


class _Model(NamedTuple):
    """An entry of vLLM's registry of models."""

    stock: Any

    def inspect_model_cls(self) -> Any:
        return self.stock.inspect_model_cls()

    def load_model_cls(self) -> type:
        from dope_bench.vllm.loading import extended

        return extended(self.stock.load_model_cls())
