"""Writes that a kill or a full disk cannot leave half done."""

import os
import uuid
from contextlib import suppress
from pathlib import Path

from dope_bench._errors import DopeError


def write_atomic(path: Path, content: str | bytes) -> None:
    """Give `path` this content, or leave it as it was. Text is written as UTF-8."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise DopeError(
            f"Could not write {path}: {error.strerror or error}. Free some space or choose a writable folder."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()
