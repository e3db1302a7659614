"""dope-bench: does a training-free long-context method help your model?

docs/api.md describes what is offered. A module or folder whose name starts with an underscore is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dope_bench import _compat, _registration
from dope_bench._version import __version__

# ruff: noqa: F401
if TYPE_CHECKING:
    from dope_bench._assets import chosen_model, resolve_model
    from dope_bench._errors import DopeError
    from dope_bench._export import export_model
    from dope_bench._harness.lm.model import DopeLM
    from dope_bench._methods.api.base import Denoiser, Mask, Rewrite, Rope, Scaling, Site
    from dope_bench._methods.api.region import Region
    from dope_bench._methods.api.registry import register_method
    from dope_bench._methods.builtin.dca import DualChunk
    from dope_bench._methods.builtin.denoisers import ByAll, ByGaussian, ByParts, Nope
    from dope_bench._methods.builtin.frequencies import (
        DynamicNtk,
        Interpolation,
        MrRope,
        NtkByParts,
        Shipped,
        Yarn,
    )
    from dope_bench._methods.builtin.jet_long import JetLong
    from dope_bench._methods.builtin.lampe import Lampe
    from dope_bench._methods.builtin.rerope import ReRope
    from dope_bench._methods.builtin.self_extend import SelfExtend
    from dope_bench._methods.builtin.string import Shifted
    from dope_bench._resolving.applying import Applied, apply
    from dope_bench._resolving.exported_model import ExportedModel
    from dope_bench._runs.records import load_runs, write_run
    from dope_bench._runs.results import runs_from_results
    from dope_bench._runs.run import Run
    from dope_bench._scoring import (
        Gold,
        Verdict,
        exact_match,
        gold_answer,
        grade_math,
        judge_math,
        read_gold,
        timeout_count,
        word_recall,
    )

# Where each name lives. It is loaded on first use, since torch and sympy take seconds to import.
_HOMES = {
    "_assets": "chosen_model resolve_model",
    "_errors": "DopeError",
    "_export": "export_model",
    "_harness.lm.model": "DopeLM",
    "_methods.api.base": "Denoiser Mask Rewrite Rope Scaling Site",
    "_methods.api.region": "Region",
    "_methods.api.registry": "register_method",
    "_methods.builtin.dca": "DualChunk",
    "_methods.builtin.denoisers": "ByAll ByGaussian ByParts Nope",
    "_methods.builtin.frequencies": "DynamicNtk Interpolation MrRope NtkByParts Shipped Yarn",
    "_methods.builtin.jet_long": "JetLong",
    "_methods.builtin.lampe": "Lampe",
    "_methods.builtin.rerope": "ReRope",
    "_methods.builtin.self_extend": "SelfExtend",
    "_methods.builtin.string": "Shifted",
    "_resolving.applying": "Applied apply",
    "_resolving.exported_model": "ExportedModel",
    "_runs.records": "load_runs write_run",
    "_runs.results": "runs_from_results",
    "_runs.run": "Run",
    "_scoring": "Gold Verdict gold_answer grade_math judge_math read_gold timeout_count",
    "_scoring.words": "exact_match word_recall",
}
__all__ = ["__version__", *(name for names in _HOMES.values() for name in names.split())]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{module}"), name)
    return _compat.former_attribute(name)


def __dir__() -> list[str]:
    return __all__


_compat.install()
_registration.register()
