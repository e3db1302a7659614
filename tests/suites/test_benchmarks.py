"""`compare` on other suites' tasks: RULER, LongBench, and a user's own. Nothing here may reach a network."""

import json
import sys
from unittest.mock import Mock

import datasets
import pytest
from transformers import AutoTokenizer

from dope_bench.harness import evaluation
from dope_bench.runs.records import load_runs
from dope_bench.suites.benchmarks import RULER_OFFLINE
from dope_bench.suites.comparison import Comparison
from dope_bench.suites.document import Overrides
from tests.prompts.support import prose, write_lines
from tests.suites.support import files_of
from tests.suites.test_other_tasks import STOCK

pytestmark = pytest.mark.usefixtures("stub")


@pytest.fixture(scope="module")
def stock():
    folders = ("ruler", "longbench", "longbench2")
    return {name: entry for own in folders for name, entry in evaluation.index_of(STOCK / own).items()}


@pytest.fixture(autouse=True)
def needles(stock, monkeypatch):
    """Stands in for the extras, and for RULER's module that downloads, which this returns."""
    monkeypatch.setattr(evaluation, "stock_index", lambda: stock)
    for name in ("jieba", "fuzzywuzzy", "rouge", "lm_eval.tasks.ruler.prepare_niah"):
        monkeypatch.setitem(sys.modules, name, stand_in := Mock())
    yield stand_in
    for name in ("ruler.niah_utils", "longbench.metrics"):
        sys.modules.pop(f"lm_eval.tasks.{name}", None)


def compare(bench, flags):
    words = ["compare", str(bench.model), "--methods", "rope,pi", "--output", str(bench.folder / "out")]
    return bench.call([*words, *flags.split()])


def runs(bench):
    return {(run.task, run.label): run for run in load_runs(bench.folder / "out")}


def suite_of(bench, task, **asked):
    return Comparison(Overrides({"pretrained": str(bench.model)}), [2048], task).compare(["rope"], **asked)


def test_each_length_of_ruler_has_its_own_runs_and_another_may_join_the_folder(bench):
    flags = f"--limit 2 --gen_kwargs max_gen_toks=2 --metadata haystack={bench.haystack}"
    assert compare(bench, f"{flags} --task ruler_fwe,perplexity --length 600") == 0, bench.err
    assert "--apply_chat_template, which is off" in bench.err and "Max length" not in bench.out
    before = files_of(bench.folder / "out")
    assert compare(bench, f"{flags} --task ruler_fwe --length 600,700") == 0, bench.err
    assert bench.calls == [2, 2] and before.items() <= files_of(bench.folder / "out").items()
    for length in (600, 700):
        run = runs(bench)[f"ruler_fwe_{length}", "pi"]
        assert (run.length, run.targets, list(run.scores), run.size) == (length, (length,), [str(length)], 2)
        assert run.higher_is_better and not run.groups and "template" in run.notes


@pytest.mark.parametrize("error", [ConnectionError("no route"), LookupError("punkt_tab")])
def test_ruler_without_its_data_names_the_tasks_that_need_none(bench, needles, error):
    needles.get_haystack.side_effect = error
    assert compare(bench, "--task ruler --length 2k") == 2
    assert str(error) in bench.err and ",".join(RULER_OFFLINE) in bench.err and not bench.loads
    assert (
        "niah_single_2" in bench.err and "--length" not in bench.err and needles.get_haystack.call_count == 1
    )


def test_a_group_is_averaged_as_its_authors_do_and_only_if_it_is_named(bench):
    tasks = {task.name: task.sized for task in suite_of(bench, "ruler,longbench").tasks.chosen}
    [ruler], [longbench] = (tasks[name].groups.values() for name in ("ruler_vt_2k", "longbench_lcc_2k"))
    assert list(ruler.weights.values()) == [1 / 13] * 13 and (ruler.metric, ruler.by_size) == ("", False)
    assert ruler.weights.keys() | longbench.weights.keys() == tasks.keys() and longbench.metric == "score"
    shares = [longbench.weights[f"longbench_{name}_2k"] for name in ("lcc", "passage_count", "qasper")]
    assert shares == pytest.approx([1 / 6 / 2, 1 / 6 / 3, 1 / 6 / 4])
    assert not any(task.sized.groups for task in suite_of(bench, "longbench_tasks,ruler_vt").tasks.chosen)


def test_a_race_for_another_suite_is_run_on_our_needles(bench):
    race = suite_of(bench, "ruler_fwe,perplexity", prefills=100).jobs[-1]
    assert list(map(str, race.dev)) == ["nih_packed_2k (dev)"]
    assert list(map(str, race.test)) == ["perplexity_2k", "ruler_fwe_2k"]


def test_longbench_is_cut_in_the_middle_and_its_few_shot_tasks_get_no_template(bench, stock):
    rows = [
        {"input": "Which?", "context": prose(size), "answers": ["a"], "all_classes": ["a"]}
        for size in (3, 90)
    ]
    for name in ("hotpotqa", "trec"):
        write_lines(bench.folder / f"{name}.jsonl", rows)
    flags = f"--task longbench_hotpotqa,longbench_trec --metadata longbench_dir={bench.folder} --length 1k"
    assert compare(bench, f"{flags} --apply_chat_template") == 0, bench.err
    tokenizer, (short, cut), (_, plain) = AutoTokenizer.from_pretrained(bench.model), *bench.prompts[::2]
    assert rows[0]["context"] in tokenizer.decode(short)
    template = stock["longbench_trec"].cfg["doc_to_text"]
    ids = tokenizer.encode(template.replace("{{context}}", prose(90)).replace("{{question}}", "Which?"))
    assert tokenizer.decode(plain) == tokenizer.decode(ids[:250] + ids[-250:])
    question = "Question: Which?\nAnswer:"
    framed = tokenizer.apply_chat_template(
        [{"role": "user", "content": question}], tokenize=False, add_generation_prompt=True
    )
    assert tokenizer.decode(cut).endswith(framed[framed.index(question) :]) and 500 < len(cut) < 600
    qa, trec = (runs(bench)[f"longbench_{name}_1k", "pi"] for name in ("hotpotqa", "trec"))
    assert (
        qa.notes
        == trec.notes
        == {"cut": "1 of 2 prompts were cut in the middle to 500 tokens, as LongBench does"}
    )
    assert qa.chat_template and not trec.chat_template
    assert (qa.metric, qa.targets, qa.generation["max_gen_toks"]) == ("score", (1024,), 32)
    assert compare(bench, f"{flags} --apply_chat_template") == 0 and bench.calls == []


def test_longbench_v2_is_cut_too(bench, monkeypatch):
    row = {"context": prose(200), "question": "Which?", "choices": list("wxyz"), "answer": 0}
    monkeypatch.setattr("datasets.load_dataset", lambda **_: {"train": datasets.Dataset.from_list([row])})
    assert compare(bench, "--task longbench2_code --length 1k") == 0, bench.err
    assert runs(bench)["longbench2_code_1k", "pi"].notes["cut"].startswith("1 of 1 prompts")


def test_a_tuned_row_is_tested_on_every_task(bench, own):
    flags = "--task mixed,perplexity,choice --length 2500 --tune 4 --no_control --haystacks 1 --limit 2"
    settings = "--model_args entropy=1,num_heads=1,spectrum=raw,criterion=post_ntk_key"
    options = f"--metadata depths=1,haystack={bench.haystack} --gen_kwargs max_gen_toks=2"
    assert compare(bench, f"{own} {flags} {settings} {options}") == 0, bench.err
    tuned = {task: run.targets for (task, label), run in runs(bench).items() if label.endswith("tuned")}
    assert tuned == dict.fromkeys(("nih_mixed_2500", "perplexity_2500", "choice_2500"), (2500,))


@pytest.fixture
def own(bench):
    """Flags for a user's tasks: a choice and a rolling likelihood on one long text, and a group."""
    (bench.folder / "mine.py").write_text(
        "import datasets\n"
        f"def documents(**_): return {{'test': datasets.Dataset.from_list([{{'text': {prose(60)!r}}}])}}"
    )
    shared = "custom_dataset: !function mine.documents\ntest_split: test\n"
    tasks = {
        "choice": "output_type: multiple_choice\ndoc_to_text: text\ndoc_to_choice: [a, b]\ndoc_to_target: 0",
        "rolling": "output_type: loglikelihood_rolling\ndoc_to_text: ''\ndoc_to_target: text",
        "unsafe": "output_type: loglikelihood\ndoc_to_text: text\ndoc_to_target: text\nunsafe_code: true",
    }
    for name, text in tasks.items():
        (bench.folder / f"{name}.yaml").write_text(f"task: {name}\n{shared}{text}")
    group = {"group": "mine", "task": [{"group": "inner", "task": [{"task": "choice", "task_alias": "c"}]}]}
    (bench.folder / "mine.yaml").write_text(
        json.dumps(group | {"aggregate_metric_list": [{"metric": "acc_norm"}]})
    )
    return f"--include_path {bench.folder}"


def test_a_rolling_task_takes_the_length_as_its_window_and_short_prompts_are_noted(bench, own):
    assert compare(bench, f"{own} --task rolling --length 300") == 0, bench.err
    run = runs(bench)["rolling_300", "pi"]
    assert (run.settings["target_length"], run.targets, run.higher_is_better) == (300, (300,), False)
    assert compare(bench, f"{own} --task mine --length 8k") == 0, bench.err
    run = runs(bench)["choice_8k", "pi"]
    assert run.targets == (8192,) and "longest prompt has only" in run.notes["short"]
    assert [(g.name, g.weights, g.metric, g.by_size) for g in run.groups] == [
        ("mine_8k", {"choice_8k": 1}, "acc_norm", True)
    ]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--task choice --length 300", "no rule is known for cutting"),
        ("--task unsafe", "runs the code that the model writes"),
        ("--task rulr", "ruler"),
        ("--task ruler_cwe --length 1k", "needs a length of 2k"),
        ("--task ruler_fwe --metadata max_seq_lengths=4096", "Leave max_seq_lengths out"),
        ("--task longbench_trec --length 1k --metadata longbench_dir=absent", "trec.jsonl"),
        ("--task longbench_trec --length 1k", "longbench_dir=FOLDER"),
        ("--task perplexity --metadata longbench_dir=x", "task option 'longbench_dir'"),
    ],
)
def test_what_cannot_run_is_refused_before_the_model_loads(bench, own, flags, message):
    assert compare(bench, f"{own} {flags}") == 2
    assert message in bench.err and not bench.loads
