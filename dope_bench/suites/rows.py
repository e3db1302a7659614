"""From an item of `methods:` to leaderboard rows: its grid, the settings for all rows, and controls."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

from dope_bench.arguments import Count, parse, short_length
from dope_bench.assets import chosen_model
from dope_bench.errors import DopeError, unknown
from dope_bench.harness.loading import parse_limits, refuse_unsupported
from dope_bench.methods.settings import (
    CALIBRATION_SOURCES,
    SETTING_NAMES,
    InvalidCombination,
    Settings,
    setting_names,
)
from dope_bench.runs.labels import HEAD_SETTINGS, label_for, public_settings, with_details
from dope_bench.suites.document import (
    Backend,
    Grid,
    MethodItem,
    Overrides,
    Search,
    SuiteFile,
    blamed_on,
    plain_key,
)

VLLM_ARGUMENTS = (
    *("vllm_python", "tensor_parallel_size", "data_parallel_size", "pipeline_parallel_size", "enforce_eager"),
    *("disable_custom_all_reduce", "distributed_executor_backend", "enable_expert_parallel"),
    *("gpu_memory_utilization", "kv_cache_memory_bytes", "max_num_batched_tokens", "max_num_seqs"),
)
"""Those that say where and how fast vLLM runs. None of them changes the model."""
_RIVALS = {"num_heads": "quantile", "quantile": "num_heads"}
_DECIDE_WHAT_IS_READ = {"method", "base", "heads", "order", *_RIVALS}
_DECIDE_THE_HEADS = {"base", "train_length", "target_length", *HEAD_SETTINGS}


@dataclass(frozen=True)
class Row:
    """A labelled method. Settings that it does not read are at their defaults, so equal rows are equal."""

    label: str
    settings: Settings
    controls: list["Row"] = field(default_factory=list, compare=False)
    variants: list["Row"] = field(default_factory=list, compare=False)  # what `also_try` makes of it

    @staticmethod
    def of(settings: Settings, label: str | None = None, shown: Iterable[str] = ()) -> "Row":
        """A user's `label` gains the settings in `shown`, which were varied."""
        read = settings.relevant()
        public = public_settings(read)
        details = [f"{name}={public[name]}" for name in dict.fromkeys(shown) if name in public]
        return Row(with_details(label, details) if label else label_for(read), Settings.parse(read))

    def stretched(self, length: int) -> "Row":
        """This row with a target `length`, unless it has its own."""
        if self.settings.target_length:
            return self
        row = Row.of(replace(self.settings, target_length=length))
        is_plain = self.label == Row.of(self.settings).label
        return row if is_plain else replace(row, label=f"{self.label}, T={short_length(length)}")


class Arguments:
    """The model arguments of a file and of the command line. Making this runs every plug-in that they name.

    `defaults` and `forced` are the method settings under and over each row's own. `vllm` is for vLLM
    alone, and `model` is the rest.
    """

    def __init__(self, file: SuiteFile, flags: Overrides) -> None:
        self._file, self._flags = file, flags
        written, where = dict(file.model_args), file.where.down("model_args")
        if "plugin" in written:
            written["plugin"] = self._plugin_path(written["plugin"])
        given = flags.model_args | ({"device": flags.device} if flags.device else {})
        plugins = [(given.get("plugin"), "--model_args"), (written.get("plugin"), str(where.down("plugin")))]
        for item in file.methods:
            for grid in (item, *(item.tune.also_try if item.tune else ())):
                named = map(self._plugin_path, grid.settings.get("plugin", ()))
                plugins += [(plugin, str(grid.where)) for plugin in named]
        self.names: dict[str, str] = {}  # by plain key: a plug-in's field may have capitals
        for plugin, place in plugins:
            with blamed_on(place):
                self.names = {plain_key(n): n for n in setting_names(tidy({"plugin": plugin}))} | self.names
        self.defaults, self.forced = (
            {self.names[key]: value for key, value in layer.items() if key in self.names}
            for layer in (written, given)
        )
        self.model: dict[str, Any] = {k: v for k, v in (written | given).items() if k not in self.names}
        self.vllm = {name: self.model.pop(name) for name in VLLM_ARGUMENTS if name in self.model}
        self.vllm |= {key: parse(Count, own, key) for key, own in self.vllm.items() if key.endswith("_size")}
        self.backend = parse(Backend, flags.backend or file.backend, "backend")
        if self.vllm and self.backend != "vllm":
            raise DopeError(f"Only vLLM reads {', '.join(self.vllm)}. Add --backend vllm, or leave it out.")
        refuse_unsupported(self.model)
        self.limits = parse_limits(self.model)
        self.model["pretrained"] = chosen_model(str(self.model.get("pretrained") or ""))
        if where.lines and (lists := [key for key, own in self.defaults.items() if isinstance(own, list)]):
            raise DopeError(f"{where}: {lists[0]} is a list here. A grid belongs under `methods:`.")

    def rows(self, item: MethodItem) -> list[Row]:
        """The item's distinct rows, each with its controls and variants."""
        grid, tune = self._values(item), item.tune
        changes = [point for own in (tune.also_try if tune else ()) for point in _points(self._values(own))]
        varied = [name for name, values in grid.items() if len(values) > 1]
        with blamed_on(f"{item.where}, with --model_args" if self.forced else item.where):
            if tune and not (varied or changes or isinstance(tune, Search)):
                raise DopeError("`tune: true` needs a list of values to choose from.")
            rows = self._with_controls(_points(grid), item, varied)
            # Only a control reads the seed, and --no_control may have dropped it.
            idle = grid.keys() - _read_by(rows) - set(() if self._flags.control else ["noise_seed"])
            if idle and not self.forced.keys() & _DECIDE_WHAT_IS_READ:
                raise DopeError(f"No method here reads {', '.join(sorted(idle))}. Remove it.")
            if changes and "method" not in self.forced:
                self._add_variants(rows, item, changes, varied)
        return rows

    def require_read(self, rows: list[Row]) -> None:
        """A setting for all rows must reach at least one."""
        read = _read_by(rows + [variant for row in rows for variant in row.variants])
        if idle := ", ".join(sorted(self.forced.keys() - read)):
            raise DopeError(f"--model_args: no row reads {idle}. Leave it out, or set method= as well.")
        overruled = self.forced.keys() & _DECIDE_WHAT_IS_READ or self._flags.tasks
        if (idle := ", ".join(sorted(self.defaults.keys() - read))) and not overruled:
            raise DopeError(f"{self._file.where.down('model_args')}: no row reads {idle}. Remove it.")

    def _plugin_path(self, plugin: Any) -> str | None:
        """A plug-in that a suite file names is found from that file's folder."""
        if str(plugin).lower() == "none":
            return None
        where = self._file.where
        return str(Path(where.source).parent / Path(str(plugin)).expanduser() if where.lines else plugin)

    def _values(self, grid: Grid) -> dict[str, list[Any]]:
        values = {}
        for key, own in grid.settings.items():
            with blamed_on(grid.where.down(key)):
                if key not in self.names:
                    raise unknown("key", key, [*type(grid).model_fields, *self.names])
                if not own:
                    raise DopeError(f"{key} is an empty list.")
            values[self.names[key]] = list(map(self._plugin_path, own)) if key == "plugin" else own
        return values

    def _with_controls(self, points: list[dict[str, Any]], item: MethodItem, varied: list[str]) -> list[Row]:
        wanted = self._flags.control and (self._file.control if item.control is None else item.control)
        rows: dict[Row, Row] = {}
        for point in points:
            try:
                settings = self._layered(point)
            except InvalidCombination:
                if rows or point is not points[-1]:  # A grid does without that corner.
                    continue
                raise
            row = Row.of(settings, item.label, [*varied, *self.forced])
            row = rows.setdefault(row, row)
            if wanted and (control := _control(settings)) and control not in row.controls:
                row.controls.append(control)
        return list(rows)

    def _layered(self, point: dict[str, Any]) -> Settings:
        merged: dict[str, Any] = {}
        for layer in (self.defaults, point, self.forced):
            merged = {name: value for name, value in merged.items() if _RIVALS.get(name) not in layer} | layer
        known = setting_names(merged := tidy(merged))  # a shared setting may belong to another item's plug-in
        return Settings.parse({name: own for name, own in merged.items() if name in known or name in point})

    def _add_variants(
        self, rows: list[Row], item: MethodItem, changes: list[dict[str, Any]], varied: list[str]
    ) -> None:
        """Give each DoPE row the other denoisers of `also_try`, on the heads that it chooses."""
        named = [name for change in changes for name in change]
        if taken := sorted(_DECIDE_THE_HEADS.intersection(named)):
            raise DopeError(f"also_try keeps a finalist's heads, so it cannot set {taken[0]}.")
        for row in (row for row in rows if row.settings.is_dope):
            points = [row.settings.relevant() | change for change in changes]
            row.variants.extend(self._with_controls(points, item, named + varied))
            for variant in row.variants:
                if "noise_seed" not in {*named, *variant.settings.relevant()}:  # It only draws the controls.
                    seeds = [control.settings.noise_seed for control in row.controls]
                    draws = [replace(variant.settings, noise_seed=seed) for seed in seeds]
                    variant.controls[:] = filter(None, map(_control, draws))
        variants = [variant for row in rows for variant in row.variants]
        if not variants or not all(variant.settings.is_dope for variant in variants):
            raise DopeError("also_try changes a finalist's denoiser, so it needs DoPE on both sides.")
        if idle := set(named) - _read_by(variants):
            raise DopeError(f"No method of also_try reads {', '.join(sorted(idle))}. Remove it.")


def tidy(settings: dict[str, Any]) -> dict[str, Any]:
    """Our own words in lower case, and `none` as the default. Paths and a plug-in's values stay as typed."""
    tidied = dict(settings)
    for name, value in settings.items():
        if isinstance(value, str) and name in SETTING_NAMES:
            is_path = name == "plugin" or (name == "calibration" and value.lower() not in CALIBRATION_SOURCES)
            tidied[name] = None if value.lower() == "none" else value if is_path else value.lower()
    return tidied


def _points(grid: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]


def _control(settings: Settings) -> Row | None:
    """The same denoiser on as many heads, drawn at random."""
    if not settings.is_dope or (settings.heads is None and settings.order == "random"):
        return None
    if settings.heads is not None:
        settings = replace(settings, heads=None, quantile=None, num_heads=len(settings.heads))
    return Row.of(replace(settings, order="random"))


def _read_by(rows: list[Row]) -> set[str]:
    # Every method reads logit_scale, though a row states it only when it is on.
    every = [own for row in rows for own in (row, *row.controls)]
    return {"logit_scale", *(name for row in every for name in row.settings.relevant())}
