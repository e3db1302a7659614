"""Every causal RoPE family in the installed transformers matches stock, or is refused in one line.

`make families` runs this file; its name keeps it out of other runs. A verdict is kept in pytest's cache until
the code or a library changes, so a sweep that was stopped goes on where it was.
"""

import dataclasses
import hashlib
import re
from collections import defaultdict
from importlib.metadata import version
from pathlib import Path

import pytest
import torch
import transformers

from dope_bench.engine.shape import Shape, require_rope
from dope_bench.errors import DopeError
from dope_bench.harness.lm import DopeLM
from dope_bench.methods.method import Method
from dope_bench.methods.settings import Settings
from dope_bench.models.applying import apply_settings
from dope_bench.models.calibration import gram_matrices, spectra_of
from tests.apply.tools import generate, padded
from tests.engine.shrinking import WINDOW, families, small_config, small_model
from tests.engine.stock import assert_like_stock
from tests.engine.tools import decode, method_for, random_tokens
from tests.tiny import tiny_tokenizer

ROOT = Path(__file__).parents[2]
MATCHES, UNBUILT = "matches stock", "not tried"
_NOT_BUILT = {
    "gemma3n": "its vision tower needs timm",
    "gemma4_unified_assistant": "it only drafts for Gemma 4",
}


def state_of(root):
    """A hash of all that a verdict may depend on: the package, the tests' own tools, and the libraries."""
    patterns = ("dope_bench/**/*.py", "tests/*.py", "tests/engine/*.py", "tests/apply/tools.py")
    files = sorted(file for pattern in patterns for file in root.glob(pattern))
    texts = [(file.relative_to(root).as_posix(), file.read_bytes()) for file in files]
    libraries = [version(name) for name in ("transformers", "torch", "lm-eval")]
    return hashlib.sha256(repr((texts, libraries)).encode()).hexdigest()[:16]


_STATE = state_of(ROOT)


def verdict_of(family, cache):
    key = f"families/{_STATE}/{family}"
    if cache.get(key, None) is None:
        cache.set(key, _tried(family))
    return cache.get(key, None)


def _tried(family):
    if family in _NOT_BUILT:
        return f"{UNBUILT}: {_NOT_BUILT[family]}"
    try:
        default = transformers.CONFIG_MAPPING[family]()
        require_rope(default)
        Shape.from_config(default, 2)
        _compare(small_config(family))
        text = default.get_text_config()
        if any(f.name == "sliding_window" for f in dataclasses.fields(text)) and not text.sliding_window:
            _compare(small_config(family, sliding_window=WINDOW, use_sliding_window=True))
    except DopeError as error:
        line = re.fullmatch(r"dope-bench cannot run the '[\w-]+' architecture: (.+)\. docs/.+", str(error))
        assert line, str(error)
        return "refused: " + re.sub(r"layer \d+", "a layer", re.sub(r" \(\w+Error: .*\)", "", line[1]))
    return MATCHES


def _compare(config):
    lm = DopeLM(small_model(config), tokenizer=tiny_tokenizer(), method="rope", prefill_chunk=17)
    lm.engine.quiet = True
    assert lm.model_id
    assert_like_stock(lm.model, lm.engine, 40)
    spectra = spectra_of(gram_matrices(lm.engine, Method.pretrained(256), [list(range(3, 30))]))
    ranked = torch.nonzero(spectra["post_ntk_both"][..., 0] > 0).tolist()
    assert list(map(tuple, ranked)) == lm.engine.architecture.shape.rotating_heads
    rows, settings = (
        [random_tokens(0, 50) % 200 + 3, random_tokens(1, 31) % 200 + 3],
        {"method": "self_extend", "train_length": 32},
    )
    _, wanted = decode(lm.engine, method_for(lm.model, 128, **settings), rows, [6, 6])
    try:  # `apply` itself would refuse a scaling where every layer slides.
        with apply_settings(lm.model, Settings.parse(settings | {"target_length": 128}), None):
            got = generate(lm.model, padded(rows)).logits
    except DopeError as error:
        pytest.fail(f"The engine runs it, and apply does not: {error}")
    torch.testing.assert_close(torch.stack(got, 1), torch.stack(wanted), atol=1e-3, rtol=0)


@pytest.mark.parametrize("family", families())
def test_a_family_matches_stock_or_is_refused_in_one_line(family, cache):
    if (verdict := verdict_of(family, cache)).startswith(UNBUILT):
        pytest.skip(verdict)


def test_the_published_table_is_current(cache):
    groups = defaultdict(list)
    for family in families():
        groups[verdict_of(family, cache)].append(f"`{family}`")
    rows = sorted(groups.items(), key=lambda row: (row[0].startswith(UNBUILT), -len(row[1]), row[0]))
    table = f"| under transformers {transformers.__version__} | count | `model_type` |\n|---|--:|---|\n"
    table += "".join(f"| {verdict} | {len(names)} | {', '.join(names)} |\n" for verdict, names in rows)
    (path := ROOT / "runs" / "families.md").parent.mkdir(exist_ok=True)
    path.write_text(table)
    published = (ROOT / "results" / "families.md").read_text()
    if table.partition("\n")[0] not in published:
        pytest.skip(f"The table is of another release of transformers. This one's is in {path}.")
    assert table in published, f"Put {path} in results/families.md."
