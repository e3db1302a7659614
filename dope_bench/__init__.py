"""dope-bench: does a training-free long-context method help your model?

docs/reference.md describes what is offered. Every other name is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dope_bench import registration
from dope_bench.version import __version__

# ruff: noqa: F401
if TYPE_CHECKING:
    from dope_bench.assets import chosen_model, resolve_model
    from dope_bench.errors import DopeError
    from dope_bench.export import export_model
    from dope_bench.harness.lm import DopeLM
    from dope_bench.methods.base import Denoiser, Mask, Region, Rewrite, Rope, Scaling, Site
    from dope_bench.methods.dope import ByAll, ByGaussian, ByParts, Nope
    from dope_bench.methods.far_keys import DualChunk, JetLong, Lampe, ReRope, SelfExtend, Shifted
    from dope_bench.methods.frequencies import DynamicNtk, Interpolation, MrRope, NtkByParts, Shipped, Yarn
    from dope_bench.methods.registry import register_method
    from dope_bench.models.applying import Applied, ExportedModel, apply
    from dope_bench.runs.records import load_runs, write_run
    from dope_bench.runs.results import runs_from_results
    from dope_bench.runs.run import Run
    from dope_bench.scoring.math.judge import (
        Gold,
        Verdict,
        gold_answer,
        grade_math,
        judge_math,
        read_gold,
        timeout_count,
    )
    from dope_bench.scoring.words import exact_match, word_recall

# Where each name lives. It is loaded on first use, since torch and sympy take seconds to import.
_HOMES = {
    "assets": "chosen_model resolve_model",
    "errors": "DopeError",
    "export": "export_model",
    "harness.lm": "DopeLM",
    "methods.base": "Denoiser Mask Region Rewrite Rope Scaling Site",
    "methods.dope": "ByAll ByGaussian ByParts Nope",
    "methods.far_keys": "DualChunk JetLong Lampe ReRope SelfExtend Shifted",
    "methods.frequencies": "DynamicNtk Interpolation MrRope NtkByParts Shipped Yarn",
    "methods.registry": "register_method",
    "models.applying": "Applied ExportedModel apply",
    "runs.records": "load_runs write_run",
    "runs.results": "runs_from_results",
    "runs.run": "Run",
    "scoring.math.judge": "Gold Verdict gold_answer grade_math judge_math read_gold timeout_count",
    "scoring.words": "exact_match word_recall",
}
__all__ = ["__version__", *(name for names in _HOMES.values() for name in names.split())]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


registration.register()
