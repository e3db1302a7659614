"""Comparisons and readers that the pinned tests share."""

import hashlib
import json
import math
import sqlite3
from contextlib import closing, contextmanager
from pathlib import Path
from unittest.mock import patch

import torch
from tokenizers import Tokenizer
from transformers import AutoModelForCausalLM

from dope_bench import apply

SCALINGS = (
    *("rope", "dynamic_ntk", "pi", "ntk_by_parts", "yarn", "mrrope"),
    *("dca", "self_extend", "jet_long", "rerope", "string", "lampe"),
)
DENOISERS = ("dope_all", "dope_parts", "dope_gaussian", "dope_nope")
SPEED_SETTINGS = ("draft_tokens", "prefill_chunk", "max_cache_gb")  # Their defaults change no result.


def differences(found, expected, tolerance, place=""):
    """Where `found` departs from `expected`. A mapping may gain keys, and a float may round otherwise."""
    if isinstance(expected, dict) and isinstance(found, dict):
        for key, value in expected.items():
            if key in found:
                yield from differences(found[key], value, tolerance, f"{place}/{key}")
            else:
                yield f"{place}/{key} is missing"
    elif isinstance(expected, list) and isinstance(found, list) and len(found) == len(expected):
        for index, pair in enumerate(zip(found, expected, strict=True)):
            yield from differences(*pair, tolerance, f"{place}/{index}")
    elif isinstance(expected, float) and isinstance(found, int | float):
        if not math.isclose(found, expected, rel_tol=tolerance, abs_tol=tolerance / 100):
            yield f"{place} is {found}, not {expected}"
    elif found != expected:
        yield f"{place} is {found!r}, not {expected!r}"


def digest(value):
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def read_json(path):
    return json.loads(Path(path).read_text())


def names(folder, pattern):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).glob(pattern))


def without(mapping, *keys):
    return {key: value for key, value in mapping.items() if key not in keys}


def case_id(settings):
    return ",".join(f"{key}={value!r}" for key, value in settings.items()).replace(" ", "")


def cache_keys(path):
    with closing(sqlite3.connect(path)) as database:
        return sorted(key for (key,) in database.execute("SELECT key FROM unnamed"))


@contextmanager
def prompts_computed():
    """A list of the passes in which the model of `inputs` read the end of a prompt or of calibration text.

    The load check and the probe for sinks also run the model, but on text that holds none of these marks.
    """
    tokenizer, stock, seen = Tokenizer.from_file("model/tokenizer.json"), torch.nn.functional.embedding, []

    def embedding(tokens, *args, **kwargs):
        text = tokenizer.decode(tokens.flatten().tolist())
        if any(mark in text for mark in ("Question:", "Solution", "ferry left")):
            seen.append(text[-80:])
        return stock(tokens, *args, **kwargs)

    with patch("torch.nn.functional.embedding", embedding):
        yield seen


@contextmanager
def blank_figures():
    """Have matplotlib save an empty figure in place of each real one, which takes most of a report's time."""
    from matplotlib.figure import Figure

    stock = Figure.savefig
    with patch.object(Figure, "savefig", lambda _, *args, **kwargs: stock(Figure((1, 1)), *args, **kwargs)):
        yield


@torch.no_grad()
def assert_holds_method(export, settings, with_code):
    """Under transformers, an export of the model of `inputs` computes what that model does under `apply`."""
    tokens = torch.arange(400)[None] * 7 % 256 + 2
    source = AutoModelForCausalLM.from_pretrained("model")
    logits = AutoModelForCausalLM.from_pretrained(export, trust_remote_code=with_code)(tokens).logits
    assert not logits.allclose(source(tokens).logits, atol=0.02)
    with apply(source, **settings):
        torch.testing.assert_close(logits, source(tokens).logits, atol=2e-3, rtol=0)
