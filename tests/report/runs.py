"""Runs for the tests of the report and the gate, nearly all made up."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dope_bench.arguments import short_length
from dope_bench.cli import main
from dope_bench.methods.settings import Settings
from dope_bench.runs.labels import label_for
from dope_bench.runs.records import write_run
from dope_bench.runs.run import Cost, Group, Model, Run, Sample

REAL_RUNS = Path(__file__).with_name("real_runs")  # of a 4-bit copy of the 135M model, written by 0.2.0
MODEL = Model(name="tiny", id="weights-1", dtype="float32")
VERSION = "90"  # later than any task's, so that made-up scores are not scored again on reading
RULER = [f"niah_{kind}_{number}" for kind in ("single", "multikey") for number in (1, 2, 3)]
RULER += ["niah_multiquery", "niah_multivalue", "ruler_vt", "ruler_cwe", "ruler_fwe"]
RULER += ["ruler_qa_squad", "ruler_qa_hotpot"]
DEPTHS = (0, 11, 22, 33, 44, 56, 67, 78, 89, 100)


def make_run(
    method="dynamic_ntk", score=1.0, *, needles=10, lengths=(2048,), settings=None, reply="text", **fields
):
    """A needle run. `score` is a number, or a function of needle, depth and length."""
    relevant = Settings.parse({"method": method, **(settings or {})}).relevant()
    samples = tuple(
        Sample(
            id=f"n{needle}/{length}/{depth}",
            cluster=f"n{needle}",
            depth=depth,
            length=length,
            prompt=f"hash-{needle}-{length}-{depth}",
            metrics={"recall": float(score(needle, depth, length) if callable(score) else score)},
            reply=f"{reply} {method} {needle} {depth}",
        )
        for needle in range(needles)
        for length in lengths
        for depth in DEPTHS
    )
    defaults = {
        "label": label_for(relevant),
        "task": "nih_noisy_2k",
        "task_version": VERSION,
        "model": MODEL,
        "settings": relevant,
        "options": {"data_seed": 0, "sink_tokens": 4},
        "generation": {"max_gen_toks": 50},
        "metric": "recall",
        "samples": samples,
    }
    return Run(**defaults | fields)


def packed_run(
    method="dynamic_ntk", recall=0.5, likelihood=0.5, *, haystacks=6, length=2048, noisy=False, **fields
):
    """A packed run. A score is a number, or one for each document; `likelihood=None` leaves that out."""
    task = f"nih_packed_{'noisy_' * noisy}{short_length(length)}"
    run = make_run(method, needles=haystacks, lengths=[length], task=task, targets=(length,), **fields)
    given = {"recall": recall} | ({} if likelihood is None else {"likelihood": likelihood})
    columns = {name: np.broadcast_to(value, run.size).astype(float).tolist() for name, value in given.items()}
    samples = [
        replace(sample, prompt=f"{task}-{index}", metrics={name: columns[name][index] for name in columns})
        for index, sample in enumerate(run.samples)
    ]
    return replace(run, samples=tuple(samples), answers={s.id: f"answer {s.id}" for s in samples})


def mixed_run(method, *, length=16384, haystacks=10, settings=None, text_loss=3.0, **shares):
    """A mixed run. Each skill has its share of right replies, or else 0.5, in every haystack."""
    samples = []
    for cluster in map(str, range(haystacks)):
        shared = {"cluster": cluster, "length": length, "prompt": "hash"}
        for number, depth in enumerate(DEPTHS):
            for skill in ("copy", "lookup", "latest"):
                right = float(number < 10 * shares.get(skill, 0.5))
                name = f"{skill}/{cluster}/{length}/{depth}"
                metrics = {skill: right} if skill == "latest" else {"score": right, skill: right}
                samples.append(Sample(id=name, depth=depth, metrics=metrics, reply="text", **shared))
        samples.append(Sample(id=f"text_loss/{cluster}/{length}", metrics={"text_loss": text_loss}, **shared))
    return make_run(
        method,
        settings={"train_length": 8192} | (settings or {}),
        label=label_for(Settings.parse({"method": method, **(settings or {})}).relevant()),
        task=f"nih_mixed_{short_length(length)}",
        metric="score",
        samples=tuple(samples),
        answers={s.id: f"answer {s.id}" for s in samples if s.reply},
        questions={s.id: f"Asked {s.id}?" for s in samples if s.reply},
    )


def suite_run(method, task, scores, *, length=16384, groups=(), seconds=None, **fields):
    """A run of `compare` on another suite's task, with one of `scores` for each question."""
    metric, cost = fields.pop("metric", "score"), Cost(seconds and seconds / len(scores), seconds and 2**30)
    samples = (
        Sample(id=str(n), cluster=str(n), prompt=task, metrics={metric: float(score)}, reply="a", cost=cost)
        for n, score in enumerate(scores)
    )
    given = {"task": f"{task}_{short_length(length)}", "options": {"length": length}, "targets": (length,)}
    return make_run(method, **given, metric=metric, groups=groups, samples=tuple(samples), **fields)


def ruler_runs(levels, lengths=(16384, 32768), size=12):
    """All of RULER, as `compare` stores it. Each method answers its share of `levels`, roughly."""
    rng, runs = np.random.default_rng(0), []
    for length in lengths:
        weights = {f"{task}_{short_length(length)}": 1 / len(RULER) for task in RULER}
        how = {"length": length, "metric": str(length), "seconds": 99.0}
        how["groups"] = (Group(name=f"ruler_{short_length(length)}", weights=weights),)
        runs += [suite_run(m, task, rng.random(size) < levels[m], **how) for m in levels for task in RULER]
    return runs


def as_version_1(run):
    """A mixed run as its task's version 1 stored it, when `latest` counted."""
    samples = (
        replace(s, metrics=s.metrics | {"score": s.metrics["latest"], "likelihood": 0.99})
        if "latest" in s.metrics
        else s
        for s in run.samples
    )
    return replace(run, task_version="1", metric="score", samples=tuple(samples))


def with_other_prompts(run, **fields):
    return replace(run, samples=tuple(replace(s, prompt=s.prompt + "x") for s in run.samples), **fields)


def without_samples(run):
    return replace(run, samples=(), summary=run.scores, count=run.size)


def save(folder, *runs):
    folder.mkdir(parents=True, exist_ok=True)
    for run in runs:
        write_run(folder, run)
    return folder


def cli(*words):
    return main([str(word) for word in words])
