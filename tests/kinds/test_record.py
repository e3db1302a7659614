import ast
import re
from pathlib import Path

import pytest

import dope_bench
from dope_bench.errors import DopeError
from dope_bench.files import tasks_dir
from dope_bench.kinds import OTHER, kind_of, our_config, our_kinds

PACKAGE = Path(dope_bench.__file__).parent
LOSS = [{"metric": "loss", "higher_is_better": False}]


def stating(**kind):
    return {"metric_list": LOSS, "metadata": {"task_kind": {"name": "mine"} | kind}}


def test_each_task_of_ours_has_its_kind_by_name_alone():
    names = {path.stem for path in tasks_dir().glob("*/*.yaml")}
    tasks = {name: config for name in names if "dataset_kwargs" in (config := our_config(name))}
    assert len(tasks) > 50
    for name, config in tasks.items():
        kind = kind_of(name)
        assert kind is kind_of("renamed", config) and kind.name == config["metadata"]["task_kind"]["name"]
        assert kind.length(name) == config["dataset_kwargs"].get("length", 0) or name.endswith("zeroshot")
        assert bool(twin := kind.clean_twin(name)) == config["dataset_kwargs"].get("noisy", False)
        assert twin is None or twin in names
        assert kind.is_sweep(name) == config["dataset_kwargs"].get("grid", False)


@pytest.mark.parametrize(
    "config", [None, {"metadata": None}, {"metadata": [{"version": 1}]}, {"metric_list": LOSS}]
)
def test_another_suites_task_gets_the_plain_kind(config):
    kind = kind_of("gsm_8k", config)
    assert kind is OTHER and (kind.cluster, kind.length("gsm_8k"), kind.racing) == ("document", 0, "")


def test_a_stated_kind_outranks_the_name():
    kind = kind_of("nih_mine_2k", stating())
    assert (kind.name, kind.ranks, kind.metric("loss").direction, kind.scorer) == ("mine", "loss", -1, "")


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"clusters": "story"}, "Did you mean 'cluster'"),
        ({"ranks": "los"}, "Did you mean 'loss'"),
        ({"second": "loss2"}, "Did you mean 'loss'"),
        ({"metrics": {"los": {}}}, "Did you mean 'loss'"),
        ({"metrics": {"loss": {"bound": [0, 1]}}}, "Did you mean 'bounds'"),
        ({"metrics": {"loss": {"bounds": [1, 0]}}}, r"\[lowest, highest\]"),
        ({"metrics": {"loss": {"bounds": 3}}}, "metrics.loss.bounds"),
        ({"metrics": {"loss": {"higher_is_better": True}}}, "under metric_list"),
        ({"metrics": ["loss"]}, "`key: value` lines"),
        ({"name": ""}, "needs a `name`"),
    ],
)
def test_a_wrong_record_is_refused_with_its_task(stated, message):
    with pytest.raises(DopeError, match=f"task_kind in the metadata of mine_1k: .*{message}"):
        kind_of("mine_1k", stating(**stated))


def test_suites_reports_and_the_gate_name_no_task_or_metric():
    names = {name for kind in our_kinds() for name in (kind.name, *kind.metrics)} - {"answered"}
    plain = {"score", "copy"}  # Messages and columns use these words, so only a look-up or a test counts.
    pattern = re.compile(rf"\b({'|'.join(names - plain)})(\b|_)")
    found = []
    for room in ("_suites", "_leaderboard", "_gate"):
        for path in (PACKAGE / room).rglob("*.py"):
            nodes = list(ast.walk(ast.parse(path.read_text())))
            prose = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
            texts = [n.value for n in nodes if isinstance(n, ast.Constant) and id(n) not in prose]
            found += [(path.name, text) for text in texts if isinstance(text, str) and pattern.search(text)]
            uses = (ast.unparse(node) for node in nodes if isinstance(node, ast.Subscript | ast.Compare))
            found += [(path.name, use) for use in uses if any(repr(word) in use for word in plain)]
    assert found == []
