"""Stored runs under today's code: what earlier releases did not record, and scoring replies again."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from statistics import fmean
from typing import Any

from dope_bench.errors import DopeError
from dope_bench.kinds import calibration_source, our_config
from dope_bench.prompts.manyshot import load_problems
from dope_bench.prompts.mixed import SKILLS
from dope_bench.prompts.options import Options
from dope_bench.prompts.problems import no_download
from dope_bench.runs.compare import has_sinks, tokens_of
from dope_bench.runs.labels import DEFAULTS
from dope_bench.runs.run import Run, Sample
from dope_bench.scoring.metrics import needle_metrics, problem_metrics, question_metrics

# The default model of the releases before `sink_token`, and its siblings. Their BOS is no sink.
_SMOLLM2 = re.compile(r"smollm2-135m|(HuggingFaceTB/)?SmolLM2-(135M|360M|1\.7B)-Instruct")


def settings_read_by_0_1(dope: Mapping[str, Any]) -> dict[str, Any]:
    """Version 0.1 listed every setting, read or not, and its `heads` holds the heads that were used."""
    deciding = {name: dope[name] for name in ("method", "base", "order")}
    read = replace(DEFAULTS, **deciding, heads=() if dope.get("named_heads") else None).relevant()
    return {name: dope.get("named_heads" if name == "heads" else name) for name in read}


def with_unrecorded_sinks(run: Run, bos: str | None = None) -> Run:
    """Version 1 of the noisy tasks inserted the tokenizer's BOS, and did not record it."""
    if run.sinks or not has_sinks(run):
        return run
    if _SMOLLM2.fullmatch(run.model.name):
        return replace(run, sinks={"token": "<|im_start|>", "inert": True, "better": "<|endoftext|>"})
    return replace(run, sinks={"token": bos}) if bos else run


def how_to_keep(stored: Run, new: Run) -> str | None:
    """What makes a new run insert the token of a stored one; None if it does already, or would be refused."""
    if "better" in stored.sinks or not (differing := tokens_of(stored, new)):
        return None
    return f"add --metadata '{json.dumps({'sink_token': differing[0]}, ensure_ascii=False)}'"


def has_stale_likelihoods(run: Run) -> bool:
    """Version 1 took the likelihood of a user's answer as typed, and no stored reply can correct that."""
    own_needles = run.kind.scorer == "needle" and "needles" in run.options
    return own_needles and run.task_version == "1" and run.kind.second in run.scores


def brought_up_to_date(run: Run) -> Run:
    """A run of an earlier version of one of our tasks, scored as that task is today, where its file allows.

    Many-shot runs stay as they are, since they hold no problems.
    """
    today = our_config(run.task).get("metadata")
    if not today or run.stated_kind or run.unscored or run.kind.scorer == "problem":
        return run
    # Versions that score our needles alike may differ on a user's.
    alike = () if "needles" in run.options else tuple(map(str, today.get("scores_as", ())))
    is_earlier = run.task_version.isdigit() and int(run.task_version) < today["version"]
    if not is_earlier or run.task_version in alike:
        return run
    if run.kind.skills and not run.samples:  # The skills' means give the score, but not the likelihood.
        means = {name: run.summary[name] for name in run.kind.skills if name in run.summary}
        counted = [value for name, value in means.items() if name in SKILLS and SKILLS[name].counts]
        summary = ({run.kind.ranks: fmean(counted)} if counted else {}) | means
        return _with_a_metric(replace(run, task_version=str(today["version"]), summary=summary))
    with suppress(DopeError):
        if has_stale_likelihoods(run):
            return rescored(run, run.task_version)
        return replace(rescored(run, str(today["version"])), scores_as=alike)
    return run


def rescored(run: Run, task_version: str) -> Run:
    """`run` as the installed scorers judge its replies, under `task_version`. Likelihoods stay."""
    if not run.samples:
        raise DopeError("its replies were not logged")
    if run.kind.scorer not in ("needle", "question", "skill", "problem"):
        raise DopeError("its scorer belongs to another suite")
    key = _with_loaded_problems(run) if run.kind.scorer == "problem" else run
    samples, unranked = (
        tuple(replace(sample, metrics=_score(key, sample)) for sample in own)
        for own in (run.samples, run.unranked)
    )
    return _with_a_metric(replace(run, task_version=task_version, samples=samples, unranked=unranked))


def _score(run: Run, sample: Sample) -> dict[str, float]:
    scorer, skill = run.kind.scorer, next((SKILLS[name] for name in sample.metrics if name in SKILLS), None)
    if scorer == "skill" and skill is None:  # It has no reply, as for the loss of a text.
        return sample.metrics
    if (answer := run.answer(sample)) is None:
        raise DopeError(f"the answer to {sample.id} is not to be found")
    if scorer == "skill" and skill:
        return skill.metrics(sample.reply, answer, sample.metrics)
    if scorer == "problem":
        return sample.metrics | problem_metrics(sample.reply, answer, run.questions[sample.cluster])
    return sample.metrics | (needle_metrics if scorer == "needle" else question_metrics)(sample.reply, answer)


def _with_a_metric(run: Run) -> Run:
    """A run that asked only skills that do not count is ranked by the first of them."""
    return run if run.metric in run.scores else replace(run, metric=next(iter(run.scores)))


def with_problems(run: Run) -> Run:
    """A many-shot run with the problems that its file leaves out, if they can be had with no download."""
    if run.kind.scorer != "problem" or run.questions or not run.samples:
        return run
    with suppress(DopeError), no_download():  # The report's table says so if they are missing.
        loaded = _with_loaded_problems(run)
        return replace(loaded, answers=loaded.answers | run.answers)
    return run


def _with_loaded_problems(run: Run) -> Run:
    """`run` with its questions and answers from the data set. A sample's cluster is its problem's hash."""
    if not (config := our_config(run.task)):
        raise DopeError("its problems belong to another suite")
    pool = load_problems(calibration_source(config), Options(data_seed=run.options.get("data_seed", 0)))
    clusters = {sample.cluster for sample in run.samples + run.unranked}
    asked = [problem for problem in (*pool.test, *pool.dev) if problem.id in clusters]
    return replace(run, questions={p.id: p.text for p in asked}, answers={p.id: p.answer for p in asked})
