"""The error raised for input that a user can fix."""

from collections.abc import Iterable
from difflib import get_close_matches


class DopeError(ValueError):
    """Bad input or a failed guard. The message names the cause and the fix."""


def unknown(what: str, given: object, choices: Iterable[str]) -> DopeError:
    """The error for a name that is not among `choices`, naming the nearest one."""
    names = list(choices)
    nearest = get_close_matches(str(given).lower(), names, n=1, cutoff=0.4)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return DopeError(f"Unknown {what} {given!r}.{hint} Choices: {', '.join(names)}.")
