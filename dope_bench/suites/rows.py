"""From the items of `methods:` to leaderboard rows: grids, the command line's settings, and controls."""

import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

from dope_bench.errors import DopeError
from dope_bench.methods.base import Head
from dope_bench.methods.settings import RanksNothing, Settings, setting_names
from dope_bench.runs.labels import label_for, public_settings, tokens, with_details
from dope_bench.suites.document import blamed_on
from dope_bench.suites.suite import MethodEntry, Suite, Tuning, tidy

log = logging.getLogger(__name__)

MAX_COMBINATIONS = 20_000
"""About twice the paper's whole space: 3 denoisers, 9 criteria, 6 entropies, 32 counts and 2 orders."""

_RIVALS = {"num_heads": "quantile", "quantile": "num_heads"}
_DECIDE_WHAT_IS_READ = {"method", "base", "heads", "order", *_RIVALS}
_DECIDE_THE_HEADS = {
    *(
        "base",
        "train_length",
        "target_length",
        "heads",
        "criterion",
        "entropy",
        "spectrum",
        "order",
        *_RIVALS,
    ),
    *("calibration", "calibration_length", "calibration_samples"),
}


@dataclass(frozen=True)
class Row:
    """A labelled method. Settings that it does not read are at their defaults, so equal rows are equal."""

    label: str
    settings: Settings


@dataclass(frozen=True)
class Contest:
    """A grid to tune: each candidate, with the controls that join it on test if it wins."""

    controls: dict[Row, list[Row]]
    tasks: tuple[str, ...]
    where: str
    tuning: Tuning = field(default_factory=Tuning)
    variants: dict[Row, dict[Row, list[Row]]] = field(default_factory=dict)
    """What `also_try` makes of each candidate, again with controls."""
    label: str | None = None

    @property
    def candidates(self) -> list[Row]:
        return list(self.controls)

    @property
    def rows(self) -> list[Row]:
        """Every row that could be scored."""
        return [row for first, controls in self._all.items() for row in (first, *controls)]

    @property
    def _all(self) -> dict[Row, list[Row]]:
        return {row: own for grid in (*self.variants.values(), self.controls) for row, own in grid.items()}

    def finalists(self, winner: Row, heads: tuple[Head, ...] = ()) -> list[Row]:
        """The winner, held to `heads` if they are given, and its controls."""
        row = (
            row_of(replace(winner.settings, heads=heads), self.label, ["method", "heads"])
            if heads
            else winner
        )
        return [replace(row, label=f"{row.label}, tuned"), *self._all[winner]]


def expand(
    suite: Suite, tasks_of: Callable[[MethodEntry], tuple[str, ...]]
) -> tuple[dict[Row, list[str]], list[Contest]]:
    """Each row with its tasks, controls last; and the grids to tune."""
    _check_size(suite)
    with blamed_on("--model_args"):
        suite.parse_shared(suite.forced)
    with blamed_on(f"{suite.path}: model_args"):
        suite.parse_shared({k: v for k, v in suite.defaults.items() if k not in suite.forced})
    rows: list[tuple[Row, tuple[str, ...]]] = []
    controls: list[tuple[Row, tuple[str, ...]]] = []
    contests, read = [], set[str]()
    for entry in suite.methods:
        with blamed_on(entry.where):
            grid = _grid(entry, suite)
            variants = _variants(entry, suite, grid)
        if not (tasks := tasks_of(entry)):
            log.warning("%s is left out: --tasks names none of its own tasks.", entry.where)
            continue
        read = read.union(*map(_read_by, [grid, *variants.values()]))
        if entry.tune and (len(grid) > 1 or variants or entry.tuning.search):
            contests.append(Contest(grid, tasks, entry.where, entry.tuning, variants, entry.label))
        else:
            rows += [(row, tasks) for row in grid]
            controls += [(control, tasks) for own in grid.values() for control in own]
    if not rows and not contests:
        raise DopeError("No method runs on the tasks that --tasks names: each has its own `tasks:`.")
    if not any(contest.tuning.denoisers for contest in contests):  # A search's DoPE rows are not known yet.
        _check_shared(suite, read)
    return _merged(rows + controls), contests


def stretched(row: Row, length: int) -> Row | None:
    """`row` held to a target `length`, unless it has its own. None if it is the model as shipped."""
    if row.settings.method == "rope" and row.settings.logit_scale == "none":
        return None
    if row.settings.target_length:
        return row
    held = row_of(replace(row.settings, target_length=length))
    is_plain = row.label == row_of(row.settings).label
    return held if is_plain else replace(held, label=f"{row.label}, T={tokens(length)}")


def _check_size(suite: Suite) -> None:
    total = 0
    for entry in suite.methods:
        total += math.prod(len(values) for values in entry.grid.values())
        if total > MAX_COMBINATIONS:
            raise DopeError(
                f"{entry.where}: this grid brings the suite to {total:,} combinations; the limit is "
                f"{MAX_COMBINATIONS:,}. Shorten its lists, or split it over several suites."
            )


def _grid(entry: MethodEntry, suite: Suite) -> dict[Row, list[Row]]:
    """The item's distinct rows, each with its controls."""
    widened = entry.tuning.also_try or entry.tuning.search
    if entry.tune and not widened and all(len(values) == 1 for values in entry.grid.values()):
        raise DopeError("`tune: true` needs a list of values to choose from.")
    points = (dict(zip(entry.grid, values, strict=True)) for values in product(*entry.grid.values()))
    grid = _with_controls(points, entry, suite)
    idle = entry.grid.keys() - _read_by(grid)
    if idle and not suite.forced.keys() & _DECIDE_WHAT_IS_READ and idle != _seed_for_control(suite):
        raise DopeError(f"With these settings, no method here reads {', '.join(sorted(idle))}. Remove it.")
    return grid


def _variants(
    entry: MethodEntry, suite: Suite, grid: dict[Row, list[Row]]
) -> dict[Row, dict[Row, list[Row]]]:
    """Each DoPE row under the other denoisers of `also_try`, on the heads that it chooses."""
    changes = entry.tuning.also_try
    if not changes or "method" in suite.forced:
        return {}
    if taken := sorted({name for change in changes for name in change} & _DECIDE_THE_HEADS):
        raise DopeError(
            f"also_try keeps a finalist's heads, so it cannot set {taken[0]}. Put that in the grid."
        )
    named = [name for change in changes for name in change]
    variants = {}
    for row in (row for row in grid if row.settings.is_dope):
        points = [row.settings.relevant() | change for change in changes]
        variants[row] = _with_controls(points, entry, suite, named)
        for variant, controls in variants[row].items():
            if "noise_seed" not in {*named, *variant.settings.relevant()}:  # It only draws the controls.
                draws = (replace(variant.settings, noise_seed=c.settings.noise_seed) for c in grid[row])
                controls[:] = filter(None, map(_control, draws))
    if not variants or not all(row.settings.is_dope for own in variants.values() for row in own):
        raise DopeError(
            "also_try puts other denoisers on a finalist's heads, so it needs DoPE on both sides."
        )
    if idle := set(named).difference(*map(_read_by, variants.values())):
        raise DopeError(f"No method of also_try reads {', '.join(sorted(idle))}. Remove it.")
    return variants


def _with_controls(
    points: Iterable[dict[str, Any]], entry: MethodEntry, suite: Suite, varied: Iterable[str] = ()
) -> dict[Row, list[Row]]:
    shown = [*varied, *(name for name, values in entry.grid.items() if len(values) > 1), *suite.forced]
    grid: dict[Row, list[Row]] = {}
    for point in (points := list(points)):
        try:
            settings = Settings.parse(tidy(_layered(suite, point)))
        except RanksNothing:
            if grid or point is not points[-1]:  # A grid does without that corner.
                continue
            raise
        controls = grid.setdefault(row_of(settings, entry.label, shown), [])
        control = _control(settings) if entry.control and suite.overrides.control else None
        if control and control not in controls:
            controls.append(control)
    return grid


def _seed_for_control(suite: Suite) -> set[str]:
    """The settings that may go unread because `--no_control` dropped the rows that read them."""
    return set() if suite.overrides.control else {"noise_seed"}


def _layered(suite: Suite, point: dict[str, Any]) -> dict[str, Any]:
    """The suite's defaults, then a grid's point, then the command line. The later overrules the earlier."""
    merged: dict[str, Any] = {}
    for layer in (suite.defaults, point, suite.forced):
        merged = {name: value for name, value in merged.items() if _RIVALS.get(name) not in layer} | layer
    known = setting_names(tidy(merged))  # a shared setting may belong to another item's plug-in
    return {name: value for name, value in merged.items() if name in known or name in point}


def row_of(settings: Settings, label: str | None = None, shown: Iterable[str] = ()) -> Row:
    """The row of these settings. A user's `label` gains the settings in `shown`, which were varied."""
    read = settings.relevant()
    shareable = public_settings(read)
    details = [f"{name}={shareable[name]}" for name in dict.fromkeys(shown) if name in shareable]
    return Row(with_details(label, details) if label else label_for(read), Settings.parse(read))


def _control(settings: Settings) -> Row | None:
    """The same denoiser on as many heads, drawn at random."""
    if not settings.is_dope or (settings.heads is None and settings.order == "random"):
        return None
    if settings.heads is not None:
        settings = replace(settings, heads=None, quantile=None, num_heads=len(settings.heads))
    return row_of(replace(settings, order="random"))


def _read_by(grid: dict[Row, list[Row]]) -> set[str]:
    rows = [*grid, *(control for controls in grid.values() for control in controls)]
    # Every method reads logit_scale, though a row states it only when it is on.
    return {"logit_scale", *(name for row in rows for name in row.settings.relevant())}


def _check_shared(suite: Suite, read: set[str]) -> None:
    """A setting for all rows must reach at least one."""
    if idle := ", ".join(sorted(suite.forced.keys() - read)):
        raise DopeError(
            f"--model_args sets {idle}, which no row of {suite.path.name} reads. "
            "Leave it out, or set method= as well."
        )
    overruled = suite.forced.keys() & _DECIDE_WHAT_IS_READ or suite.overrides.tasks
    if (idle := ", ".join(sorted(suite.defaults.keys() - read))) and not overruled:
        raise DopeError(f"{suite.path}: model_args sets {idle}, which no row reads. Remove it.")


def _merged(rows: list[tuple[Row, tuple[str, ...]]]) -> dict[Row, list[str]]:
    merged: dict[Row, list[str]] = {}
    owners: dict[tuple[str, str], Row] = {}
    for row, tasks in rows:
        if any(owners.setdefault((row.label, task), row) != row for task in tasks):
            raise DopeError(
                f"Two different methods are both called {row.label!r}. Give each its own `label:`."
            )
        merged[row] = list(dict.fromkeys([*merged.get(row, ()), *tasks]))
    return merged
