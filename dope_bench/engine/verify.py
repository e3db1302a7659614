"""The load-time comparison of the engine with the model's stock forward pass."""

from dope_bench.engine.architecture import probe_tokens, unsupported
from dope_bench.engine.cache import Cache
from dope_bench.engine.memory import is_out_of_memory
from dope_bench.engine.patch import evaluating
from dope_bench.engine.prefill import Chunk, Span
from dope_bench.engine.runner import Runner, require_finite
from dope_bench.engine.tree import build_tree
from dope_bench.engine.watching import is_rounded
from dope_bench.methods.method import Method

_LENGTH, _CUT = 24, 13


def compare_with_stock(runner: Runner) -> None:
    """Refuse the model unless both give the same logits.

    The engine takes the input in two chunks, which exposes any state that bypasses attention.
    It asks for only some of the logits.
    """
    model = runner.model
    ids = probe_tokens(model, _LENGTH)
    with evaluating(model):
        stock = require_finite(
            model(input_ids=ids, use_cache=False).logits[0, _CUT + 1 :].float(), "as loaded"
        )
    (branch,), cache = build_tree([ids[0].tolist()]).branches, Cache()
    first, second = (Chunk([Span(branch, *cut, 0)], cache, None) for cut in ((0, _CUT), (_CUT, _LENGTH)))
    method = Method("rope", _LENGTH, _LENGTH)
    try:
        with runner.active():
            runner.fill(method, first)
            ours = runner.logits(method, second, second.tokens, list(range(1, _LENGTH - _CUT)))
            difference = (ours - stock).norm()
    except (TypeError, AttributeError, RuntimeError) as error:
        if is_out_of_memory(error):
            raise
        raise unsupported(model.config, f"it fails under the engine's attention ({error})") from error
    gap = float(difference / (stock - stock.mean(-1, keepdim=True)).norm().clamp(min=1e-12))
    # Half precision alone moves a deep model's logits by several percent; rotation has its own exact check.
    rounds = is_rounded(runner.autocast or model.dtype)
    if gap > (0.25 if rounds else 1e-3):
        raise unsupported(model.config, f"the engine's logits differ from its stock forward's by {gap:.1%}")
