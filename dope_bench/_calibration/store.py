"""Spectra on disk. One process computes a missing entry while the others wait for it."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import safetensors
import safetensors.torch
from filelock import FileLock, Timeout

from dope_bench._calibration.spectra import Spectra
from dope_bench._errors import DopeError
from dope_bench._files.paths import cache_dir
from dope_bench._files.storage import write_atomic
from dope_bench._methods.settings import CRITERIA

log = logging.getLogger(__name__)

FORMAT = "1"


def cached_spectra(key: str, compute: Callable[[], Spectra]) -> Spectra:
    """The spectra under `key`. A damaged entry is computed again; an unwritable cache is skipped."""
    path = cache_dir() / "spectra" / f"{key}.v{FORMAT}.safetensors"
    with ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(_acquired(FileLock(path.with_suffix(".lock"))))
        except OSError as error:
            log.warning(
                "Cannot lock the calibration cache (%s). Set DOPE_BENCH_CACHE to a writable folder.", error
            )
        if (spectra := _read(path)) is not None:
            log.info("Calibration: using the cached spectra in %s", path)
            return spectra
        spectra = compute()
        try:
            metadata = {"format": FORMAT, "sha256": _checksum(spectra)}
            write_atomic(path, safetensors.torch.save(spectra, metadata))
        except DopeError as error:
            log.warning("%s The run goes on, but the next will calibrate again.", error)
        return spectra


def _acquired(lock: FileLock) -> ExitStack:
    try:
        lock.acquire(blocking=False)
    except Timeout:
        log.info("Calibration: waiting for another process that is computing the same spectra")
        lock.acquire()
    held = ExitStack()
    held.callback(lock.release)
    return held


def _read(path: Path) -> Spectra | None:
    try:
        with safetensors.safe_open(path, "pt") as file:
            spectra = {criterion: file.get_tensor(criterion).clone() for criterion in CRITERIA}
            if (file.metadata() or {}).get("sha256") == _checksum(spectra):
                return spectra
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, TypeError, safetensors.SafetensorError):
        pass
    log.warning("The cached spectra in %s are damaged. Calibrating again.", path)
    return None


def _checksum(spectra: Spectra) -> str:
    digest = hashlib.sha256()
    for criterion in CRITERIA:
        digest.update(repr(tuple(spectra[criterion].shape)).encode() + spectra[criterion].numpy().tobytes())
    return digest.hexdigest()
