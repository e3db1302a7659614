"""dope-bench: does a training-free long-context method help your model?"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dope_bench import _compat, _registration
from dope_bench._version import __version__

if TYPE_CHECKING:
    from dope_bench._harness.lm.model import DopeLM
    from dope_bench._methods.api.base import Denoiser, Mask, Rewrite, Scaling
    from dope_bench._methods.api.region import Region
    from dope_bench._methods.api.registry import register_method
    from dope_bench._scoring import grade_math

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
    "DopeLM": "dope_bench._harness.lm.model",
    "grade_math": "dope_bench._scoring",
    "Region": "dope_bench._methods.api.region",
    "register_method": "dope_bench._methods.api.registry",
    **dict.fromkeys(("Denoiser", "Mask", "Rewrite", "Scaling"), "dope_bench._methods.api.base"),
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(import_module(_LAZY[name]), name)
    return _compat.former_attribute(name)


_compat.install()
_registration.register()
