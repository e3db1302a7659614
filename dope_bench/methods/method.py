"""A method with nothing left open: what the engine computes for a request."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from dope_bench.errors import DopeError
from dope_bench.methods.dca import DualChunk
from dope_bench.methods.denoisers import ByAll, ByGaussian, ByParts, Denoiser, Nope
from dope_bench.methods.frequencies import SCALINGS, Rope, unscaled
from dope_bench.settings import Head, Settings

_DENOISERS: dict[str, Callable[[Settings, int], Denoiser]] = {
    "dope_all": lambda settings, train_length: ByAll(),
    "dope_parts": lambda settings, train_length: ByParts(settings.bands, train_length),
    "dope_gaussian": lambda settings, _: ByGaussian(settings.noise, settings.sigma, settings.noise_seed),
    "dope_nope": lambda settings, train_length: Nope(),
}


@dataclass(frozen=True)
class Method:
    scaling: str
    train_length: int
    target_length: int
    dca: DualChunk | None = None
    denoiser: Denoiser | None = None
    heads: tuple[Head, ...] = ()
    """In rank order."""
    shipped_varies: bool = False
    """Whether the checkpoint's own frequencies depend on the target length."""

    @classmethod
    def base(cls, settings: Settings, train_length: int, target: int, shipped_varies: bool = False) -> Self:
        """The method of `settings` without its denoising."""
        dca = _dual_chunk(settings, train_length) if settings.scaling == "dca" else None
        return cls(settings.scaling, train_length, target, dca, shipped_varies=shipped_varies)

    def denoising(self, settings: Settings, heads: tuple[Head, ...]) -> Self:
        """This method, with the denoiser of `settings` on `heads`."""
        return replace(self, denoiser=_DENOISERS[settings.method](settings, self.train_length), heads=heads)

    @property
    def alpha(self) -> float:
        return max(1.0, self.target_length / self.train_length)

    @property
    def rescales(self) -> bool:
        return self.alpha > 1 and SCALINGS[self.scaling] is not unscaled

    def scale(self, shipped: Rope) -> Rope:
        """The frequencies of a full-attention layer."""
        return SCALINGS[self.scaling](shipped, self.alpha, self.train_length) if self.rescales else shipped

    def key(self) -> str:
        """Equal for methods that compute the same thing, as `rope` and `pi` do at α = 1."""
        parts = [f"{self.scaling}({self.target_length}/{self.train_length})" if self.rescales else "rope"]
        if self.shipped_varies:
            parts.append(f"shipped({self.target_length})")
        if self.dca:
            parts.append(repr(self.dca))
        if self.heads:
            parts.append(f"{self.denoiser!r}{sorted(self.heads)}")
        return " ".join(parts)


def _dual_chunk(settings: Settings, train_length: int) -> DualChunk:
    size = 3 * train_length // 4 if settings.chunk_size is None else settings.chunk_size
    window = train_length // 8 if settings.local_window is None else settings.local_window
    if window >= size:
        raise DopeError(
            f"local_window={window} leaves no room in chunk_size={size}. "
            f"Give a local_window of at most {size - 1}, or a larger chunk_size."
        )
    return DualChunk(size, window)
