"""A run's stored replies: what is amiss with them, and what today's scorers make of them."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from statistics import fmean

from dope_bench.errors import DopeError
from dope_bench.kinds import calibration_source, our_config
from dope_bench.prompts.manyshot import load_problems
from dope_bench.prompts.mixed import SKILLS
from dope_bench.prompts.options import Options
from dope_bench.prompts.problems import Problem, no_download
from dope_bench.runs.run import Run, Sample
from dope_bench.scoring.metrics import needle_metrics, problem_metrics, question_metrics
from dope_bench.scoring.words import words

log = logging.getLogger(__name__)

Scorer = Callable[[Sample], dict[str, float]]

MEND_SCORER = "Mend the task's scorer, and run it again."
FAULTS = {"no_words": "had no words", "hit_budget": "hit the budget", "still_thinking": "were still thinking"}


def fault_shares(run: Run) -> dict[str, float]:
    """The share of replies with each of `FAULTS`, for those that the run can tell."""
    shares = {}
    # Another suite's task may ask several times for a document, and then no reply is kept.
    kept = run.kind.scorer or any(sample.reply for sample in run.samples)
    if kept and (asked := [s for s in run.samples if not run.kind.skills or run.answer(s)]):
        shares["no_words"] = fmean(s.ending != "thinking" and not words(s.reply) for s in asked)
    if endings := [sample.ending for sample in run.samples if sample.ending]:
        shares["hit_budget"] = endings.count("budget") / len(endings)
        shares["still_thinking"] = endings.count("thinking") / len(endings)
    return shares


def percent(share: float) -> str:
    """A share in whole percents, of which only none is 0% and only all is 100%."""
    return "<1%" if 0 < share < 0.01 else ">99%" if 0.99 < share < 1 else f"{share:.0%}"


def reply_faults(run: Run) -> str | None:
    """As in `12% of replies had no words; 30% hit the budget`. None if nothing was amiss."""
    found = [f"{percent(share)} {FAULTS[name]}" for name, share in fault_shares(run).items() if share]
    return "; ".join(found).replace("% ", "% of replies ", 1) or None


def unscored(run: Run) -> str | None:
    """As in `loss is not a finite number for document 5`. None if every document has its scores."""
    if not run.unscored:
        return None
    metrics, (first, *rest) = " or ".join(dict.fromkeys(run.unscored.values())), run.unscored
    place = f"document {first}" if first else "the task as a whole"
    return f"{metrics} is not a finite number for {place}" + (f" and {len(rest)} more" if rest else "")


def require_score(run: Run) -> Run:
    """`run`, unless the documents with no score leave it none at all."""
    if run.metric not in run.scores:
        raise DopeError(f"{run.source}: {run.task} has no score, since {unscored(run)}. {MEND_SCORER}")
    return run


def rescored(run: Run, task_version: str) -> Run:
    """`run` as the installed scorers judge its replies, under `task_version`. Likelihoods stay."""
    if not run.samples:
        raise DopeError("its replies were not logged")
    if (scorer := _SCORERS.get(run.kind.scorer)) is None:
        raise DopeError("its scorer belongs to another suite")
    score = scorer(run)
    samples, unranked = (
        tuple(replace(sample, metrics=score(sample)) for sample in own) for own in (run.samples, run.unranked)
    )
    return _with_a_metric(replace(run, task_version=task_version, samples=samples, unranked=unranked))


def has_stale_likelihoods(run: Run) -> bool:
    """Version 1 took the likelihood of a user's answer as typed, and no stored reply can correct that."""
    own_needles = run.kind.scorer == "needle" and "needles" in run.options
    return own_needles and run.task_version == "1" and run.kind.second in run.scores


def brought_up_to_date(run: Run) -> Run:
    """A run of an earlier version of one of our tasks, scored as that task is today, where its file allows.

    Many-shot runs stay as they are, since they hold no problems.
    """
    config = our_config(run.task)
    if (
        not config
        or run.unscored
        or run.stated_kind
        or run.kind.scorer == "problem"
        or not run.task_version.isdigit()
    ):
        return run
    version, alike = config["metadata"]["version"], tuple(map(str, config["metadata"].get("scores_as", ())))
    if "needles" in run.options:  # Versions that score our needles alike may differ on a user's.
        alike = ()
    if int(run.task_version) >= version or run.task_version in alike:
        return run
    if run.kind.skills and not run.samples:
        return replace(_from_skill_means(run), task_version=str(version))
    with suppress(DopeError):
        if has_stale_likelihoods(run):
            return rescored(run, run.task_version)
        return replace(rescored(run, str(version)), scores_as=alike)
    return run


def _from_skill_means(run: Run) -> Run:
    """With no replies logged, the skills' own means give the score, but nothing gives the likelihood."""
    means = {name: run.summary[name] for name in run.kind.skills if name in run.summary}
    counted = [value for name, value in means.items() if name in SKILLS and SKILLS[name].counts]
    return _with_a_metric(replace(run, summary=({run.kind.ranks: fmean(counted)} if counted else {}) | means))


def _with_a_metric(run: Run) -> Run:
    """A run that asked only skills that do not count is ranked by the first of them."""
    return run if run.metric in run.scores else replace(run, metric=next(iter(run.scores)))


def with_problems(run: Run) -> Run:
    """A many-shot run with the problems that its file leaves out, if they can be had with no download."""
    if run.kind.scorer != "problem" or run.questions or not run.samples:
        return run
    try:
        with no_download():
            problems = _problems(run)[1]
    except DopeError:
        log.warning("The problems of %s are not shown. To see them, set DOPE_BENCH_MATH.", run.task)
        return run
    own = [problems[name] for name in {sample.cluster for sample in run.samples} & problems.keys()]
    answers = {problem.id: problem.answer for problem in own} | run.answers
    return replace(run, questions={problem.id: problem.text for problem in own}, answers=answers)


def _answer(run: Run, sample: Sample) -> str:
    if (answer := run.answer(sample)) is None:
        raise DopeError(f"it does not hold the answer to {sample.id}")
    return answer


def _skill_scorer(run: Run) -> Scorer:
    def score(sample: Sample) -> dict[str, float]:
        skill = next((SKILLS[name] for name in sample.metrics if name in SKILLS), None)
        return skill.metrics(sample.reply, _answer(run, sample), sample.metrics) if skill else sample.metrics

    return score


def _problems(run: Run) -> tuple[str, dict[str, Problem]]:
    """Where the task's problems come from, and each by its cluster's name, which is its hash."""
    if not (config := our_config(run.task)):
        raise DopeError("its problems belong to another suite")
    pool = load_problems(calibration_source(config), Options(data_seed=run.options.get("data_seed", 0)))
    return pool.source, {problem.id: problem for problem in (*pool.test, *pool.dev)}


def _problem_scorer(run: Run) -> Scorer:
    source, problems = _problems(run)

    def score(sample: Sample) -> dict[str, float]:
        if (problem := problems.get(sample.cluster)) is None:
            raise DopeError(f"{source} lacks its problem {sample.cluster}")
        return sample.metrics | problem_metrics(sample.reply, problem.answer, problem.text)

    return score


_SCORERS: dict[str, Callable[[Run], Scorer]] = {
    "needle": lambda run: lambda s: s.metrics | needle_metrics(s.reply, _answer(run, s)),
    "question": lambda run: lambda s: s.metrics | question_metrics(s.reply, _answer(run, s)),
    "skill": _skill_scorer,
    "problem": _problem_scorer,
}
