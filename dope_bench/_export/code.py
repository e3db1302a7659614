"""What an export with code cannot hold."""

from typing import Any

import transformers

from dope_bench._errors import DopeError
from dope_bench._methods import plugins
from dope_bench._methods.api.registry import REGISTERED
from dope_bench._methods.settings import Settings


def require_portable(settings: Settings) -> None:
    """Refuse a method whose code another process could not find."""
    for entry in settings.entries:
        if entry.source and entry is REGISTERED.get(entry.name) and not plugins.is_installed(entry):
            raise DopeError(
                f"Cannot export {entry.name}: it is registered only in this program. Put its class in a file "
                "of its own, and name that with plugin=."
            )


def require_stock_class(model: Any) -> None:
    for own in (type(model), type(model.config)):
        if getattr(transformers, own.__name__, None) is not own:
            raise DopeError(
                f"Cannot export this model with code: its class {own.__name__} is not one of transformers' "
                "own. Load it in your program, and call dope_bench.apply."
            )
