"""The error for what no plain checkpoint can express, and the methods of which that is true on any model."""

from dope_bench._errors import DopeError
from dope_bench._methods.api.base import Mask, Scaling
from dope_bench._methods.api.registry import Entry
from dope_bench._methods.settings import Settings

WITH_CODE = "Add --with-code, for a folder that transformers loads with trust_remote_code=True."
MOVES_KEYS = "a query's position depends on the key that it meets, which takes its own attention code"
_REWRITES = {
    "dope_gaussian": "its noise differs at every position, which no weight can hold",
    "dope_nope": "a checkpoint rotates all the heads of a layer alike",
}


class Inexact(DopeError):
    """`cause` is the message without its mend."""

    cause = ""


def inexact(what: str, reason: str, mend: str = WITH_CODE) -> DopeError:
    cause = f"Cannot export {what} exactly: {reason}."
    error = Inexact(f"{cause} {mend}")
    error.cause = cause
    return error


def require_static(settings: Settings) -> None:
    """Refuse a method that is more than frequencies and zeroed coordinates."""
    for entry in settings.entries:
        if reason := _needs_code(entry):
            raise inexact(entry.name, reason)
    if settings.logit_scale == "logn":
        raise inexact(f"logit_scale={settings.logit_scale}", "it scales each query by its position")


def static_refusal(settings: Settings) -> str | None:
    """The cause that `require_static` would give."""
    try:
        require_static(settings)
    except Inexact as error:
        return error.cause
    return None


def _needs_code(entry: Entry) -> str | None:
    if entry.denoises:
        rewrites = "it rewrites queries and keys, which takes its own code"
        return None if issubclass(entry.method, Mask) else _REWRITES.get(entry.name, rewrites)
    return None if entry.method.regions is Scaling.regions else MOVES_KEYS  # type: ignore[attr-defined]
