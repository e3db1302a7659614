import pytest

from dope_bench.errors import DopeError
from dope_bench.files import tasks_dir
from dope_bench.kinds import OTHER, kind_of, our_config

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
        ({"metrics": {"loss": {"bounds": 3}}}, "bounds=3"),
        ({"metrics": {"loss": {"higher_is_better": True}}}, "'higher_is_better'"),
        ({"metrics": ["loss"]}, "metrics=.* is not valid"),
        ({"name": ""}, "needs a `name`"),
    ],
)
def test_a_wrong_record_is_refused_with_its_task(stated, message):
    with pytest.raises(DopeError, match=f"task_kind in the metadata of mine_1k: .*{message}"):
        kind_of("mine_1k", stating(**stated))


def test_one_of_our_kinds_gains_the_skills_that_a_user_added():
    kind = kind_of("nih_mixed_2k", stating(name="nih_mixed", skills=["copy", "rhyme"]))
    assert kind.skills == (*kind_of("nih_mixed_2k").skills, "rhyme") and "rhyme" in kind.metrics
