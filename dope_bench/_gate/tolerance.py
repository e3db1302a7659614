"""How much worse than its baseline a score may be."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dope_bench._errors import DopeError, unknown
from dope_bench._runs.metrics import scale_of
from dope_bench._runs.run import Run


class Limit(NamedTuple):
    """An amount in the metric's own unit or, if `relative`, in percent of the baseline's score."""

    amount: float
    relative: bool = False

    def __str__(self) -> str:
        return f"{self.amount:g}{'%' * self.relative}"


@dataclass(frozen=True)
class Tolerance:
    """A limit for each metric that is named. The one under "" is for all others."""

    limits: dict[str, Limit]

    @classmethod
    def of(cls, given: "float | Tolerance") -> "Tolerance":
        return given if isinstance(given, Tolerance) else cls({"": Limit(given)})

    @classmethod
    def parse(cls, texts: Iterable[object]) -> "Tolerance":
        """From values such as `0.02`, `5%` and `loss=0.3`. Of two for one metric, the later counts."""
        limits = {}
        for text in map(str, texts):
            metric, _, value = text.strip().rpartition("=")
            try:
                amount = float(value.removesuffix("%"))
            except ValueError:
                amount = math.nan
            if not 0 <= amount < math.inf:
                raise DopeError(f"--tolerance must be at least 0, as in 0.02, 5% or METRIC=0.3, not {text}.")
            limits[metric.strip()] = Limit(amount, value.endswith("%"))
        return cls(limits)

    def __str__(self) -> str:
        return ", ".join(f"{limit} for {name}" if name else str(limit) for name, limit in self.limits.items())

    def allowed(self, baseline: Run) -> float:
        """How much worse a run may score, in the metric's unit."""
        limit = self._limit(baseline)
        return limit.amount / 100 * abs(baseline.score) if limit.relative else limit.amount

    def require_sense(self, gated: Sequence[Run]) -> None:
        """Refuse a limit for a metric that none of these runs is gated on, or one that none could exceed."""
        metrics = sorted({run.metric for run in gated})
        for name in self.limits.keys() - {"", *metrics}:
            raise DopeError(f"--tolerance: {unknown('gated metric', name, metrics)}")
        for run in gated:
            scale, limit, worst = scale_of([run]), self._limit(run), worst_score(run)
            most = Limit(100, True) if limit.relative else Limit(scale.span)
            if limit.amount >= most.amount and (worst == 0 if limit.relative else math.isfinite(worst)):
                raise DopeError(
                    f"--tolerance must be at least 0 and below {most}, not {limit}: {run.metric} on "
                    f"{run.task} runs from {scale.ends[0]:g} to {scale.ends[1]:g}, so two points are "
                    f"{scale.span / 50:g}. For another metric alone, write --tolerance METRIC=AMOUNT."
                )

    def _limit(self, run: Run) -> Limit:
        return self.limits.get(run.metric, self.limits[""])


def worst_score(run: Run) -> float:
    """The worst that its metric allows. Another suite's loss may just happen to be under 1, and has none."""
    low, high = scale_of([run]).ends
    return low if run.higher_is_better else high if run.kind.name else math.inf
