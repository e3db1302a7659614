"""A LlamaForCausalLM under a long-context method. config.json has its settings, in "dope_bench_export"."""

from dope_bench import ExportedModel
from transformers import LlamaConfig, LlamaForCausalLM


class ExtendedConfig(LlamaConfig):
    model_type = "dope_bench_llama"


class ExtendedForCausalLM(ExportedModel):
    config_class = ExtendedConfig
    stock_class = LlamaForCausalLM
