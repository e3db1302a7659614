"""A small checkpoint from the Hub's local cache, else from the Hub, else a refusal within seconds.

huggingface_hub alone would retry for minutes, and calls a snapshot cached whichever of its files are there.
"""

import hashlib
import json
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from threading import Thread
from typing import Any

import huggingface_hub as hub
import psutil
from huggingface_hub import constants
from huggingface_hub.errors import HfHubHTTPError
from huggingface_hub.utils import build_hf_headers
from safetensors import SafetensorError, safe_open

from dope_bench._assets.store import announce, locked
from dope_bench._errors import DopeError
from dope_bench._files.paths import cache_dir

PATIENCE = 5.0  # seconds for one answer
_SAME_LAUNCH = 120  # seconds for which a failure holds for processes that were already running
_WEIGHTS = "model.safetensors"
_NEEDED = ("config.json", "tokenizer_config.json", "tokenizer.json", _WEIGHTS)
_OPTIONAL = ("generation_config.json", "special_tokens_map.json", "chat_template.jinja")


class Unavailable(DopeError):
    """The checkpoint is not whole in the Hub's cache, and the Hub does not serve it."""


def snapshot(repo: str, weights: bool = True) -> Path:
    """The checkpoint's folder in the Hub's cache. A whole one is used with no request.

    Without `weights`, only the configuration and the tokenizer are fetched.
    """
    if folder := _cached(repo, _NEEDED):
        return folder
    if constants.is_offline_mode():
        raise Unavailable("HF_HUB_OFFLINE is set, and the Hub's cache has no whole copy")
    place = hashlib.sha256(f"{constants.ENDPOINT} {constants.HF_HUB_CACHE} {repo}".encode()).hexdigest()[:12]
    note = cache_dir() / "assets" / f".hub-{place}.failed"
    with ExitStack() as stack:
        with suppress(OSError):  # Our cache may be read-only.
            stack.enter_context(locked(note.with_name(repo.replace("/", "--"))))
        _follow_failure(note)
        try:
            needed = _NEEDED if weights else _NEEDED[:-1]
            return _cached(repo, needed) or _download(repo, needed)
        except Exception as error:  # Its HTTP and storage back ends share no base class, and vary by release.
            reason = f"{type(error).__name__}: {str(error).strip()}".splitlines()[0].rstrip(".: ")
            with suppress(OSError):
                note.write_text(reason, encoding="utf-8")
            raise Unavailable(reason) from error


def _follow_failure(note: Path) -> None:
    """Processes that were started together, such as ranks, share the first one's failure, and so a model."""
    with suppress(OSError, UnicodeError):
        if note.stat().st_mtime > max(psutil.Process().create_time(), time.time() - _SAME_LAUNCH):
            raise Unavailable(f"another process has just failed with {note.read_text(encoding='utf-8')}")


def _cached(repo: str, needed: tuple[str, ...]) -> Path | None:
    paths = [_sound(repo, name) for name in needed]
    return paths[0].parent if paths[0] and all(paths) else None


def _sound(repo: str, name: str) -> Path | None:
    """The cached file, unless it is absent or cut short."""
    with suppress(OSError, ValueError, SafetensorError):
        if isinstance(path := hub.try_to_load_from_cache(repo, name), str):
            if name == _WEIGHTS:
                safe_open(path, "numpy")
            elif name.endswith(".json"):
                json.loads(Path(path).read_bytes())
            return Path(path)
    return None


def _download(repo: str, needed: tuple[str, ...]) -> Path:
    # The weights come last, so that an interrupted download never looks whole.
    names = [name for name in (*_OPTIONAL, *needed) if _promptly(partial(_is_served, repo, name))]
    if _WEIGHTS in needed:
        _promptly(partial(_reach_weights, repo))
    what = repo if _WEIGHTS in needed else f"the configuration and tokenizer of {repo}"
    announce(f"fetching {what} from the Hub (first use only)")
    for name in names:
        damaged = isinstance(hub.try_to_load_from_cache(repo, name), str) and not _sound(repo, name)
        hub.hf_hub_download(repo, name, force_download=damaged)
    if folder := _cached(repo, needed):
        return folder
    raise ValueError("the files that the Hub sent are damaged")


def _is_served(repo: str, name: str) -> bool:
    try:
        metadata = hub.get_hf_file_metadata(hub.hf_hub_url(repo, name), timeout=PATIENCE)
    except HfHubHTTPError as error:
        if name in _OPTIONAL and error.response.status_code == 404:
            return False
        raise
    if not metadata.commit_hash:
        raise ValueError(f"what answers at {constants.ENDPOINT} is no Hub")
    return True


def _reach_weights(repo: str) -> None:
    """Large files come from other hosts, which a firewall may block although it lets the Hub through."""
    url, headers = hub.hf_hub_url(repo, _WEIGHTS), build_hf_headers() | {"Range": "bytes=0-0"}
    with hub.get_session().stream(
        "GET", url, headers=headers, timeout=PATIENCE, follow_redirects=True
    ) as got:
        got.raise_for_status()


def _promptly(request: Callable[[], Any]) -> Any:
    """A request's own time-out covers neither the name look-up nor a trickle of bytes."""
    outcome: Future[Any] = Future()

    def run() -> None:
        try:
            outcome.set_result(request())
        except Exception as error:
            outcome.set_exception(error)

    thread = Thread(target=run, daemon=True)  # An executor would wait for it at exit.
    thread.start()
    thread.join(seconds := min(PATIENCE, constants.HF_HUB_ETAG_TIMEOUT))
    if not outcome.done():
        raise TimeoutError(f"no answer from {constants.ENDPOINT} in {seconds:g} s")
    return outcome.result()
