"""The version of the computation, which keys stored replies and spectra in place of the package's.

A key also holds the model's fingerprint, the method and the tokens, so most changes miss by themselves.
A change that gives the same inputs another result needs a word in `Architecture.corrections`, so that
only the models it touches miss.
"""

from dope_bench._engine.model.architecture import Architecture

VERSION = "0.1.0"
"""The release since which results have stood. Raising it makes every user compute everything again."""

_LEAVE_SPECTRA = ("longrope",)


def of_replies(architecture: Architecture) -> str:
    return "+".join((VERSION, *architecture.corrections))


def of_spectra(architecture: Architecture) -> str:
    return "+".join((VERSION, *(word for word in architecture.corrections if word not in _LEAVE_SPECTRA)))
