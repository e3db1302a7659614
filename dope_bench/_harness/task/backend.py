"""What another backend would do to a task's prompts in silence. `--model dope` checks its own."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from lm_eval.api.instance import Instance

from dope_bench._errors import DopeError
from dope_bench._harness.evaluation import new_tokens
from dope_bench._harness.text.decoding import AGAINST_REPEATS
from dope_bench._prompts.sharing import SharingEncoder
from dope_bench._prompts.tokens import Tokens, tokenizer_fingerprint


def undo_shipped_penalties(backend: Any, requests: Sequence[Instance], tokens: Tokens) -> None:
    """Turn off those that the checkpoint ships and the requests do not set. A server applies them too."""
    from transformers import GenerationConfig

    off, shipped = AGAINST_REPEATS, getattr(getattr(backend, "model", None), "generation_config", None)
    if shipped is None:
        off = {"repetition_penalty": off["repetition_penalty"]}  # The only one that servers know.
        with suppress(OSError, ValueError):
            shipped = GenerationConfig.from_pretrained(tokens.tokenizer.name_or_path)
    if off := {name: idle for name, idle in off.items() if getattr(shipped, name, None) not in (None, idle)}:
        for request in requests:
            if request.request_type == "generate_until":
                request.arguments = (request.args[0], off | request.args[1])


def check_prompts(
    backend: Any, requests: Sequence[Instance], tokens: Tokens, metadata: Mapping[str, Any]
) -> None:
    """Stop unless the model would get each prompt whole, with its BOS, and with nothing after it."""
    from transformers import PreTrainedTokenizerBase

    task, first = requests[0].task_name, requests[0].args[0]
    if not isinstance(first, str):  # a chat endpoint's messages, which its server tokenises
        return
    # Otherwise it sends text to a server, which tokenises that as the model's tokenizer does.
    tokenises = hasattr(backend, "tok_encode") and getattr(backend, "tokenized_requests", True)
    if tokenises and isinstance(own := getattr(backend, "tokenizer", None), PreTrainedTokenizerBase):
        if tokenizer_fingerprint(own) != tokens.fingerprint:
            raise DopeError(
                f"The prompts of {task} were sized with another tokenizer than the backend's. Name it in "
                "--model_args, or with a model object pass metadata={'tokenizer': lm.tokenizer}."
            )
        tokens = Tokens(own)
    ids = list((backend.tok_encode if tokenises else tokens.tokenizer.encode)(first))
    if (trailing := tokens.trailing_ids) and ids[-len(trailing) :] == trailing:
        raise DopeError(
            f"{task}: the tokenizer appends {tokens.tokenizer.decode(trailing)} to every text, so the model "
            "would not go on from the prompt. Use --model dope, or save it with add_eos_token=False."
        )
    if lost := set(tokens.encode(first)).intersection(tokens.tokenizer.all_special_ids).difference(ids):
        raise DopeError(
            f"{task}: this backend would give {tokens.tokenizer.decode([min(lost)])} to the model as "
            "plain text. Use --model dope, or a tokenizer= that has a tokenizer.json and no tekken.json."
        )
    if (lead := tokens.leading_ids()) and ids[:1] != lead and "add_bos_token" not in metadata:
        raise DopeError(
            f"{task}: this backend would leave out the BOS that the model's tokenizer adds. "
            "Put add_bos_token=True in --model_args, or add_bos_token=False if that is meant."
        )
    if tokenises and (limit := getattr(backend, "max_length", None)):
        encode = SharingEncoder(backend.tok_encode, tokens.encode)
        needed = max(
            len(encode(r.args[0])) + new_tokens(r.args[1])
            if r.request_type == "generate_until"
            else len(encode("".join(r.args)))
            for r in requests
        )
        if needed > limit:
            raise DopeError(
                f"{task} needs {needed:,} tokens, and this backend would cut prompts to fit its {limit:,}. "
                f"Put max_length={max(needed + 1, requests[0].doc['context_length'])} in --model_args "
                "(max_model_len for vllm, context_length for sglang), or use --model dope."
            )
