"""The error for what no checkpoint can express."""

from dope_bench.errors import DopeError


def inexact(what: str, reason: str, mend: str = "Run it with --model dope instead.") -> DopeError:
    return DopeError(f"Cannot export {what} exactly: {reason}. {mend}")
