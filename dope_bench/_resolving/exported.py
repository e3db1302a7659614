"""The record that `dope-bench export` leaves in a checkpoint's config.json."""

import logging
from typing import Any

from dope_bench._errors import DopeError
from dope_bench._methods.settings import Settings

log = logging.getLogger(__name__)

KEY = "dope_bench_export"
FORMAT = 1
ARGUMENTS = "apply"
"""In the record of an export with code, the arguments for `dope_bench.apply`."""
SHIPPED_POSITIONS = "max_position_embeddings"
"""There too, what the source stated. The configuration itself states the target length."""


def built_in(config: Any) -> str | None:
    """The method that was exported into this checkpoint, in words, or None for any other checkpoint."""
    record = getattr(config, KEY, None)
    if record is None:
        return None
    if record["format"] > FORMAT:
        raise DopeError("This checkpoint was exported by a newer dope-bench. Upgrade to use it.")
    return f"method={record['method']} at target_length={record['target_length']} on {record['pretrained']}"


def refuse_code(config: Any) -> None:
    if (method := built_in(config)) and ARGUMENTS in getattr(config, KEY):
        raise DopeError(
            f"This checkpoint is an export of {method}, whose own code applies the method. Evaluate it with "
            "--model hf and trust_remote_code=True, or name the original."
        )


def positions(config: Any) -> int | None:
    """The positions that a checkpoint states. An export with a linear scaling has them in `n_positions`."""
    text = config.get_text_config()
    served = getattr(text, "n_positions", None) if hasattr(config, KEY) else None
    return served or getattr(text, "max_position_embeddings", None)


def warn_if_exported(config: Any, settings: Settings) -> None:
    if (method := built_in(config)) and settings.method != "rope":
        log.warning(
            "This checkpoint is an export of %s, and method=%s comes on top of that. "
            "Give method=rope to evaluate it as it is.",
            method,
            settings.method,
        )
