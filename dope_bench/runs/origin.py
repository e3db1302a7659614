"""Earlier homes of these names."""

# ruff: noqa: F401
from dope_bench.runs.compare import has_sinks, tokens_of
from dope_bench.runs.migrate import how_to_keep
from dope_bench.runs.results import settings_of
