"""The rates behind `--dry-run`."""

import torch

from dope_bench.engine import widening
from dope_bench.engine.plan import Shape
from dope_bench.suites.speed import Speed
from tests.tiny import tiny_model


def test_the_rate_is_that_of_the_product_the_engine_would_use(monkeypatch):
    """torch's own is several times slower on such a CPU, and the estimate would be too."""
    product, used = widening.widened_linear, set()

    def watched(x, weight, bias):
        used.add(weight.dtype)
        return product(x, weight, bias)

    monkeypatch.setattr(widening, "suits", lambda _: True)
    monkeypatch.setattr(widening, "widened_linear", watched)
    Speed.measure(Shape.from_config(tiny_model().config, 2), torch.device("cpu"), torch.bfloat16)
    assert used == {torch.bfloat16}
