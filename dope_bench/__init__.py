"""dope-bench: does a training-free long-context method help your model?"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dope_bench import aliases
from dope_bench.registration import register

if TYPE_CHECKING:
    from dope_bench.harness.model import DopeLM
    from dope_bench.methods.base import Denoiser, Mask, Rewrite, Scaling
    from dope_bench.methods.region import Region
    from dope_bench.methods.registry import register_method
    from dope_bench.scoring import grade_math

__version__ = "0.2.0"
__all__ = [
    "Denoiser",
    "DopeLM",
    "Mask",
    "Region",
    "Rewrite",
    "Scaling",
    "__version__",
    "grade_math",
    "register_method",
]

# Loaded on first use: torch and sympy take seconds to import.
_LAZY = {
    "DopeLM": "dope_bench.harness.model",
    "grade_math": "dope_bench.scoring",
    "Region": "dope_bench.methods.region",
    "register_method": "dope_bench.methods.registry",
    **dict.fromkeys(("Denoiser", "Mask", "Rewrite", "Scaling"), "dope_bench.methods.base"),
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(import_module(_LAZY[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


aliases.install()
register()
