"""Which token a noisy run inserted, also where the run is too old to say.

`Run.sinks` holds the `token`; under `--model dope`, what was measured of it; and where version 1 of the task
would have inserted another token, that one as `version_1`. A run of version 1 recorded none of this.
"""

import json
import re
from dataclasses import replace
from typing import Any

from dope_bench._kinds import kind_of
from dope_bench._runs.origin import Json
from dope_bench._runs.run import Run

# The models that releases before `sink_token` ran by default, and their siblings. Their BOS is no sink.
_SMOLLM2 = re.compile(r"smollm2-135m|(HuggingFaceTB/)?SmolLM2-(135M|360M|1\.7B)-Instruct")
_SMOLLM2_SINKS = {"token": "<|im_start|>", "inert": True, "better": "<|endoftext|>"}


def has_sinks(run: Run) -> bool:
    return bool(kind_of(run.task).clean_twin(run.task)) and run.options.get("sink_tokens") != 0


def with_sinks(run: Run, results: Json | None = None) -> Run:
    """`run` with all that is known of its sinks: from lm-eval's `results`, or else from its model's name."""
    if run.sinks or not has_sinks(run):
        return run
    found = _recorded(run.task, results) if results else {}
    if not found and _SMOLLM2.fullmatch(run.model.name):
        found = dict(_SMOLLM2_SINKS)
    elif not found and (bos := ((results or {}).get("tokenizer_bos_token") or [None])[0]):
        found = {"token": bos}
    return replace(run, sinks=found)


def _recorded(task: str, results: Json) -> dict[str, Any]:
    metadata = results["configs"][task].get("metadata") or {}
    if not (token := metadata.get("sink_token")):
        return {}
    measured = ((results.get("config") or {}).get("dope") or {}).get("sinks", {}).get(task, {})
    earlier = metadata.get("version_1_sink_token", token)
    return {"token": token} | measured | ({"version_1": earlier} if earlier != token else {})


def tokens_of(a: Run, b: Run) -> tuple[str, str] | None:
    """The tokens of two noisy runs, if they are known to differ. One tells what version 1 gave the other."""
    if not (has_sinks(a) and has_sinks(b)) or (a.tokenizer and b.tokenizer and a.tokenizer != b.tokenizer):
        return None
    first, second = (
        own.sinks.get("token") or other.sinks.get("version_1", other.sinks.get("token"))
        for own, other in ((a, b), (b, a))
    )
    return (first, second) if first and second and first != second else None


def how_to_keep(stored: Run, new: Run) -> str | None:
    """What makes a new run insert the token of a stored one; None if it does already, or would be refused."""
    if "better" in stored.sinks or not (differing := tokens_of(stored, new)):
        return None
    return f"add --metadata '{json.dumps({'sink_token': differing[0]}, ensure_ascii=False)}'"
