"""dope-bench: does a training-free long-context method help your model?"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dope_bench import aliases
from dope_bench.registration import register

if TYPE_CHECKING:
    from dope_bench.harness.model import DopeLM
    from dope_bench.scoring import grade_math

__version__ = "0.1.0"
__all__ = ["DopeLM", "__version__", "grade_math"]

# Loaded on first use: torch and sympy take seconds to import.
_LAZY = {"DopeLM": "dope_bench.harness.model", "grade_math": "dope_bench.scoring"}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(import_module(_LAZY[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


aliases.install()
register()
