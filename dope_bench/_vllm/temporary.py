"""One method's checkpoint, for as long as vLLM serves it."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dope_bench._export import checkpoint, rope, weights
from dope_bench._export.refusal import Inexact, inexact, require_static
from dope_bench._harness.lm.model import DopeLM
from dope_bench._methods.method import Method
from dope_bench._methods.settings import Settings
from dope_bench._vllm import linked


def refusal(lm: DopeLM, settings: Settings, base: Method) -> str | None:
    """Why no checkpoint of `lm` holds `settings`, whose base method is `base`; None if one does."""
    try:
        require_static(settings)
        if lm.mixed_precision_dtype:
            raise inexact("mixed_precision_dtype", "a checkpoint has one dtype")
        weights.require_exportable(lm.model, lm.engine.architecture, settings)
        config = rope.scaled_config(weights.unwrap(lm.model).config, lm.engine.architecture, base)
        if rope.is_per_band(config) and any(layer.interleaved for layer in lm.engine.architecture.layers):
            raise inexact(base.scaling, "it needs longrope, which vLLM lacks for interleaved pairs")
    except Inexact as error:
        return error.cause
    return None


@contextmanager
def exported(
    folder: Path, lm: DopeLM, model_args: Mapping[str, Any], method: Method, length: int, overlays: bool
) -> Iterator[None]:
    """`folder` holds `method`, for sequences up to `length`, until the block ends. `lm` is not altered.

    `overlays`: whether the server lets a later weights file overrule an earlier one.
    """
    architecture, model = lm.engine.architecture, weights.unwrap(lm.model)
    config = rope.scaled_config(model.config, architecture, method, length)
    stored = linked.stored_weights(model, model_args) if isinstance(lm.pretrained, str) else {}
    changed = weights.changed(model, architecture, method) if stored else {}
    try:
        if stored and (not changed or overlays and changed.keys() <= stored.keys()):
            with checkpoint.staged(folder) as staging:
                linked.link(staging, stored, changed)
                checkpoint.write_without_weights(staging, model, config, lm.tokenizer)
        else:
            _write_whole(folder, lm, method, config)
        yield
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _write_whole(folder: Path, lm: DopeLM, method: Method, config: Any) -> None:
    checkpoint.require_space(folder, lm.model)
    model = weights.merged(lm.model, borrowed=True)
    with checkpoint.staged(folder) as staging:
        state = weights.denoised(model, lm.engine.architecture, method)
        checkpoint.write(staging, model, state, config, lm.tokenizer)
