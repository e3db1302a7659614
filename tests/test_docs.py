"""Run every command and Python example of the manual, on a tiny model and short prompts."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import transformers
from lm_eval.__main__ import cli_evaluate
from lm_eval.tasks import TaskManager
from packaging.version import Version

from dope_bench import assets, cli
from dope_bench.files import tasks_dir
from tests.harness.test_commands import stand_in_math
from tests.tiny import save_tiny

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "results" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# They install software, need vLLM, or take many minutes by design. scripts/check_installs.sh covers installs.
NOT_RUN = re.compile(r"(\S*/)?pip |python3? -m venv |vllm serve |lm_eval --model (vllm|local-completions) ")
PUBLISHED = r"\b(meta-llama|Qwen|HuggingFaceTB)/[\w.-]+"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory):
    """A model wide enough for the paper's presets, and a folder laid out as MATH is."""
    folder = tmp_path_factory.mktemp("docs")
    shape = {"num_attention_heads": 16, "head_dim": 32, "max_position_embeddings": 1024}
    return save_tiny(folder / "model", **shape), stand_in_math(folder / "math")


def only_our_tasks(manager, metadata=None, stock=TaskManager.__init__, **_):
    """Indexing lm-eval's own tasks would add seconds to every command."""
    stock(manager, include_path=str(tasks_dir()), include_defaults=False, metadata=metadata)


def with_pairs(words, flag, **pairs):
    """Set K=V pairs under `flag`, in place of any that the command sets for those keys."""
    kept = []
    while flag in words and not words[words.index(flag) + 1].startswith("{"):
        _, given = words.pop(at := words.index(flag)), words.pop(at)
        kept += [pair for pair in given.split(",") if pair.partition("=")[0] not in pairs]
    return [*words, flag, ",".join(kept + [f"{key}={value}" for key, value in pairs.items()])]


def scaled_down(words, model):
    words = [re.sub(PUBLISHED, str(model), word) for word in words]
    words = [word.replace("target_length=64k", "target_length=2k") for word in words]
    if Version(transformers.__version__) < Version("5.27"):  # With no GPU, it would load no weights at all.
        words = [word.replace(",parallelize=True", "") for word in words]
    mixed = "mixed" in " ".join(words)
    if words[0] == "lm_eval" or words[:2] == ["dope-bench", "run"]:
        many_shot = re.search(r"micl|many-shot|demo|table[24]", " ".join(words))
        words = with_pairs(
            words,
            "--metadata",
            length=2700 if many_shot or mixed else 1300 if "packed" in " ".join(words) else 600,
        )
        words = with_pairs(words, "--gen_kwargs", max_gen_toks=2) + ["--limit", "1"]
    if words[:2] == ["dope-bench", "compare"]:
        words[words.index("--length") + 1] = "2100" if mixed else "1500"
        words = with_pairs(words, "--gen_kwargs", max_gen_toks=2)
        words += ["--haystacks", "1", "--metadata", "depths=2", "--output", f"runs/{len(words)}"]
    if words[:2] == ["dope-bench", "extend"]:
        words[words.index("--length") + 1] = "2100"
        words += ["--haystacks", "1", "--metadata", "depths=1", "--gen_kwargs", "max_gen_toks=2"]
        words += ["--methods", "yarn", "--prefills", "5"]
    if words[:2] == ["dope-bench", "run"] and words[2].startswith("paper"):
        words = with_pairs(words, "--model_args", pretrained=model)
        words += ["--shard", "1/16"]
    return words


def execute(line, model, monkeypatch):
    words = shlex.split(line, comments=True)
    if words[:2] == ["accelerate", "launch"]:  # The launcher itself is run in tests/harness/test_commands.py.
        words = words[words.index("-m") + 1 :]
    words = scaled_down(words, model)
    if words[0] == "lm_eval":
        monkeypatch.setattr(sys, "argv", words)
        cli_evaluate()
    elif words == ["dope-bench", "--version"]:
        with pytest.raises(SystemExit, match="0"):
            cli.main(words[1:])
    elif words[0] == "dope-bench":
        # Nothing works on a random model, and no gate passes on a baseline of 0.
        assert cli.main(words[1:]) == {"extend": 1, "check": 2}.get(words[1], 0), line
    elif words[0] == "make":
        subprocess.run(["make", "--dry-run", *words[1:]], cwd=ROOT, check=True, capture_output=True)
    elif words[:2] == ["python", "-c"]:
        exec(words[2], {})
    elif words[:3] == ["python", "-m", "benchmarks"]:
        from benchmarks.__main__ import parse

        parse(words[3:])
    else:
        pytest.fail(f"This test does not know how to run: {line}")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_examples_run(page, stand_ins, tmp_path, monkeypatch, registry_left_as_found):
    model, math = stand_ins
    monkeypatch.setattr(assets, "DEFAULT_MODEL", str(model))
    monkeypatch.setattr(TaskManager, "__init__", only_our_tasks)
    monkeypatch.setenv("DOPE_BENCH_MATH", str(math))
    monkeypatch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "modules"))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "results").symlink_to(ROOT / "results")
    for block in blocks(page, "bash"):
        for line in block.replace("\\\n", " ").splitlines():
            if line.strip() and not line.startswith("#") and not NOT_RUN.match(line):
                execute(line, model, monkeypatch)
    for block in blocks(page, "python"):
        exec(re.sub(PUBLISHED, str(model), block), {})


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: str(page.relative_to(ROOT))
)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_no_page_speaks_of_a_release_or_a_commit():
    pattern = (
        r"(?<!==)(?<!-)(?<!math-verify )\b0\.[1-9]\.0\b|\b(?=\w*\d)(?=\w*[a-f])[0-9a-f]{7}\b|\b[Oo]ur aims?\b"
    )
    found = {page.name: re.findall(pattern, page.read_text()) for page in PAGES}
    assert {name: words for name, words in found.items() if words} == {}
