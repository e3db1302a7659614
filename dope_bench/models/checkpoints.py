"""What a checkpoint says of itself: its RoPE settings, its training length, and what cannot run.

transformers 5 keeps the base (`rope_theta`) and the scaling in one dict, `rope_parameters`. Model cards still
give a `rope_scaling` block with no base, and that block replaces the whole dict: the base falls back to
10,000 if the block is in config.json, and to None if it is an argument. Here it replaces only the scaling.
"""

import logging
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field, Json
from transformers import PreTrainedConfig
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from dope_bench.arguments import Number, parse
from dope_bench.errors import DopeError, unknown
from dope_bench.methods.settings import Settings

log = logging.getLogger(__name__)

ARGUMENTS = ("rope_parameters", "rope_scaling", "rope_theta")
Rule = dict[str, Any]
"""The `rope_parameters` of one kind of layer: a base and a scaling."""
_TRAINED_ON = {("qwen", 40960): 32768, ("qwen2", 131072): 32768}
"""By family and stated positions, the training length that the publisher gives."""
_ORIGINAL = "original_max_position_embeddings"


def layout(rule: Rule) -> Rule:
    """The settings that are no part of a scaling: the base, and which coordinates rotate."""
    kept = ("rope_theta", "partial_rotary_factor", "mrope_")
    return {name: value for name, value in rule.items() if name.startswith(kept)}


def set_rope(config: Any, whole: Rule, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Give `config` the RoPE settings that its config.json, `whole`, and the model `arguments` state.

    Returns what to give `from_pretrained`, in place of `ARGUMENTS`, for a model with those settings.
    """
    text = config.get_text_config()
    section = next((name for name in config.sub_configs if getattr(config, name, None) is text), None)
    inner = arguments[section] if section and isinstance(arguments.get(section), dict) else {}
    given = {name: value for name, value in {**arguments, **inner}.items() if name in ARGUMENTS}
    wanted = text.rope_parameters
    if not arguments.get("gguf_file"):
        stated = whole.get(section or "") or whole
        if not given:
            _require_one_reading(wanted, whole, stated, section)
        wanted = _as_stated(wanted, stated)
    if given.get("rope_parameters") is not None:
        wanted = _overlaid(wanted, _block("rope_parameters", given["rope_parameters"]))
    if "rope_scaling" in given:
        wanted = _overlaid(wanted, _block("rope_scaling", given["rope_scaling"] or {"rope_type": "default"}))
    if given.get("rope_theta") is not None:
        wanted = _overlaid(wanted, {"rope_theta": parse(Number, given["rope_theta"], "rope_theta")})
    own = {name: value for name, value in inner.items() if name not in ARGUMENTS}
    if wanted != text.rope_parameters:
        text.rope_parameters = _validated(text, wanted)
        own["rope_parameters"] = deepcopy(text.rope_parameters)
    return {section: own} if section and (own or inner) else own


def read_json(source: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """config.json, as it is written."""
    where = {n: str(arguments[n]) for n in ("revision", "subfolder", "cache_dir") if arguments.get(n)}
    return PreTrainedConfig.get_config_dict(source, token=arguments.get("token"), **where)[0]


def _require_one_reading(read: Rule, whole: Rule, stated: Rule, section: str | None) -> None:
    """Refuse a file with a setting that transformers passes over. `stated` is the text model's part."""
    for name in ARGUMENTS:
        if (value := whole.get(name)) and name not in stated:
            block = main_rule(value) if isinstance(value, dict) else {name: value}
            if not block.items() <= main_rule(read).items():
                raise DopeError(
                    f"config.json has {name} outside {section}, where the text model does not read it. "
                    f"Move it there, or give it as the model argument {name}=."
                )
    if len(set((bases := _bases(stated)).values())) > 1:
        clash = " and ".join(f"{base:,.0f} in {place}" for place, base in bases.items())
        raise DopeError(f"config.json gives rope_theta as {clash}. Keep one, or choose with rope_theta=.")


def _bases(stated: Rule) -> dict[str, float]:
    """Each `rope_theta` in the file, by its place."""
    places = {name: main_rule(stated.get(name) or {}) for name in ARGUMENTS[:2]} | {"its top level": stated}
    return {place: rule["rope_theta"] for place, rule in places.items() if rule.get("rope_theta")}


def _as_stated(read: Rule, stated: Rule) -> Rule:
    """`read` is what transformers made of `stated`, which may hold both the old names and the new."""
    parameters, pasted = stated.get("rope_parameters"), stated.get("rope_scaling")
    if not (parameters and pasted):
        return read
    if _is_by_layer(parameters) == _is_by_layer(read):
        parameters = _overlaid(read, parameters)  # With the defaults that transformers filled in.
    wanted = _overlaid(parameters, pasted)
    if (used := main_rule(read).get("rope_theta")) in _bases(stated).values():
        wanted = _overlaid(wanted, {"rope_theta": used})
    if wanted.items() <= read.items():
        return read
    log.warning(
        "config.json has both rope_parameters and rope_scaling. The scaling is applied on the stated base, "
        "%s. Other programs misread this file: move the scaling into rope_parameters.",
        main_rule(wanted).get("rope_theta"),
    )
    return wanted


def _is_by_layer(parameters: Mapping[str, Any]) -> bool:
    return any(isinstance(rule, dict) for rule in parameters.values())


def main_rule(parameters: Rule) -> Rule:
    """The rule of the full-attention layers, which are the ones that a scaling is meant for."""
    return (parameters.get("full_attention") or {}) if _is_by_layer(parameters) else parameters


def _overlaid(parameters: Rule, block: Rule) -> Rule:
    """A `block` that names a type replaces the scaling. One that names none changes single values."""
    if _is_by_layer(parameters):
        blocks = block if _is_by_layer(block) else {"full_attention": block}
        for kind in blocks.keys() - parameters.keys():
            raise unknown("kind of layer in the RoPE settings", kind, parameters)
        return parameters | {k: own and _overlaid(parameters[k] or {}, own) for k, own in blocks.items()}
    if _is_by_layer(block):
        raise DopeError("This model has one rule for all its layers. Give the RoPE settings as a flat dict.")
    if named := block.get("rope_type") or block.get("type"):
        # Under `proportional`, the type is what says which coordinates rotate.
        stays = named == "default" and parameters.get("rope_type") == "proportional"
        return layout(parameters) | block | {"rope_type": "proportional" if stays else named}
    return parameters | block


def _block(name: str, value: Any) -> Rule:
    try:
        return parse(Json[Rule] if isinstance(value, str) else Rule, value)
    except DopeError:
        raise DopeError(
            f"{name}={value} is not a dict. If a comma split it, give all the model arguments as JSON: "
            f'{{"pretrained": "…", "{name}": {{"rope_type": "linear", "factor": 2.0}}}}.'
        ) from None


def _validated(text: Any, parameters: Rule) -> Rule:
    """`parameters` as the family's own configuration class completes them. It only logs many faults."""
    try:
        done: Rule = type(text)(**text.to_dict() | {"rope_parameters": deepcopy(parameters)}).rope_parameters
        for rule in filter(None, done.values() if _is_by_layer(done) else [done]):
            if (kind := rule["rope_type"]) not in (kinds := ("default", *ROPE_INIT_FUNCTIONS)):
                raise unknown("rope_type", kind, kinds)
            idle = rule.keys() - {*layout(rule), *main_rule(text.rope_parameters), "rope_type", "type"}
            if kind == "default" and idle:
                raise DopeError(f'{min(idle)} does nothing without a type, such as "rope_type": "yarn".')
            for name in ("rope_theta", "factor"):
                parse(Annotated[float, Field(strict=True, ge=1)] | None, rule.get(name), name)
    except Exception as error:  # transformers and huggingface_hub each have errors of their own
        cause = " ".join(str(error).split())
        raise DopeError(f"The RoPE settings {parameters} are not valid: {cause}") from error
    return done


def pretrained_length(config: Any) -> int | None:
    """L: the length that the pretrained checkpoint reaches, with any scaling of its own."""
    text = config.get_text_config()
    stated = getattr(text, "max_position_embeddings", None)
    known = (n for (name, at), n in _TRAINED_ON.items() if text.model_type.startswith(name) and stated == at)
    if not (length := _dual_chunk(config).get(_ORIGINAL) or next(known, stated)):
        return None
    rule = main_rule(getattr(text, "rope_parameters", None) or {})
    kind, original = rule.get("rope_type", "default"), rule.get(_ORIGINAL)
    gemma_3 = kind == "linear" and "gemma3" in text.model_type  # It states the length after its scaling.
    llama_3 = kind == "llama3" and length > (original or 0)  # 3.2's factor is twice what it was trained to.
    if kind == "default" or gemma_3 or llama_3:
        return length
    return max(length, round((rule.get("factor") or 1) * (original or length)))


def with_checkpoint_sizes(settings: Settings, config: Any) -> Settings:
    """`dca` takes the sizes that the checkpoint states, unless it is given its own or another L."""
    if settings.scaling != "dca" or settings.train_length not in (None, pretrained_length(config)):
        return settings
    stated, names = _dual_chunk(config), {"chunk_size": "chunk_size", "local_window": "local_size"}
    sizes = {own: stated[name] for own, name in names.items() if stated.get(name) is not None}
    return replace(settings, arguments=tuple(sorted((sizes | dict(settings.arguments)).items())))


def _dual_chunk(config: Any) -> dict[str, Any]:
    name = "dual_chunk_attention_config"
    return getattr(config.get_text_config(), name, None) or getattr(config, name, None) or {}


def check_adapter_folder(name: str, revision: Any) -> None:
    from peft import PeftConfig

    try:
        config = PeftConfig.from_pretrained(str(name), revision=str(revision or "main"))
    except (OSError, ValueError) as error:
        raise DopeError(f"Could not read the adapter peft={name}. Check its name. ({error})") from error
    _check_adapter(config)


def check_adapters_of(model: Any) -> None:
    active = getattr(model, "active_adapters", ()) if hasattr(model, "peft_config") else ()
    for name in active() if callable(active) else active:
        _check_adapter(model.peft_config[name])


def _check_adapter(config: Any) -> None:
    """The engine feeds a prompt in pieces, so an adapter may not depend on seeing it whole."""
    kind = str(getattr(config.peft_type, "value", config.peft_type)).lower().replace("_", "-")
    if config.is_prompt_learning or config.is_adaption_prompt:
        reason = f"a {kind} adapter, which adds virtual tokens to every forward pass"
    elif getattr(config, "alora_invocation_tokens", None):
        reason = "an activated LoRA, which looks for its invocation tokens in every forward pass"
    else:
        return
    raise DopeError(f"dope-bench cannot run {reason}. Evaluate it with --model hf. A plain LoRA does run.")
