"""What a comparison, or the search of `extend`, comes to in a few sentences."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dope_bench.arguments import short_length
from dope_bench.report.averages import Overview, overviews
from dope_bench.report.boards import Board, Standing, baseline_length, build_boards, shows_short_costs
from dope_bench.report.stats import CEILING, MIN_CLUSTERS
from dope_bench.report.tables import board_tables, difference_text, evidence, no_sinks, score_words, task_name
from dope_bench.runs.labels import HEAD_SETTINGS, PATH_SETTINGS, changed_settings
from dope_bench.runs.metrics import GUESSED
from dope_bench.runs.run import Run
from dope_bench.tables import as_markdown, joined, markdown, one_line
from dope_bench.version import __version__

_USELESS_BELOW = 0.1
# A fluent wrong reply earns an answer's small words, which are under half of it. A recall that low shows that
# needles were found only if some answers are exact.
_FLOOR, _LEAST_EXACT = 0.5, 0.05
_MOST_NAMED = 4
_EFFECTS = {
    "better": "a clear gain",
    "worse": "a clear loss",
    "no clear difference": "no clear change",
    "too few samples": "too few samples to judge",
}

Change = tuple[str, float, str]  # what changed, by how much, and the verdict


@dataclass(frozen=True)
class Conclusion:
    """For one model: the winner, DoPE against its base, the cost of sinks, and then any cautions."""

    model: str
    sentences: list[str]
    board: Board  # which the winner comes from
    settings: dict[str, Any]  # the winner's; empty if no method is recommended

    @property
    def apply_line(self) -> str:
        texts = {k: json.dumps(v, ensure_ascii=False) for k, v in self.settings.items() if isinstance(v, str)}
        arguments = "".join(f", {name}={value}" for name, value in (self.settings | texts).items())
        remark = "  # scored with the chat template" if self.board.first.chat_template else ""
        return f"dope_bench.apply(model{arguments}){remark}" if arguments else ""

    def __str__(self) -> str:
        return "\n".join(map(one_line, [f"{self.model}:", *self.sentences, self.apply_line])).rstrip()


def conclude(boards: Sequence[Board], model_args: Mapping[str, Any] | None = None) -> list[Conclusion]:
    """A conclusion for each model. `model_args` supply the user's paths, which a run does not keep."""
    usable = [board for board in boards if board.is_testable and GUESSED not in board.first.notes]
    return [_conclude(own, model_args or {}) for own in overviews(usable)]


def works(run: Run, board: Board) -> bool:
    """Whether a score is more than wrong replies earn. Assumed of a loss, and of another suite's task."""
    exact = run.scores.get(run.kind.exact, 1) if run.metric == run.kind.ranks else 1
    passes = run.score >= _USELESS_BELOW and (run.score >= _FLOOR or exact >= _LEAST_EXACT)
    return passes or not (run.kind.name and board.measures_ability)


def _conclude(overview: Overview, model_args: Mapping[str, Any]) -> Conclusion:
    """The winner is that of the longest task without sinks on which several methods ran and one works.

    Tasks of another suite count by their average at one length, since no one of them stands for the rest.
    """

    def weight(board: Board) -> tuple[int, ...]:
        contested, has_sinks = len(board.contenders) > 1, board.first.kind.clean_twin(board.first.task)
        return contested, not has_sinks, board.length, board.measures_ability, board.first.size

    def may_decide(average: Board) -> bool:
        has_most_methods = all(2 * len(average.rows) > len(own.rows) for own in average.members)
        return has_most_methods and not all(b.first.kind.name for b in average.members)

    boards = [*filter(may_decide, overview.averages.values()), *overview.columns]
    boards.sort(key=weight, reverse=True)
    short = [board for board in boards if shows_short_costs([row.run for row in board.rows])]
    contests = [b for b in boards if b not in short and (b.rows[1:] or not b.baseline)] or boards
    main = next(filter(_winner, contests), contests[0])
    best = _winner(main)
    ranking, *cautions = _ranking(main, best, contests)
    recommended = best and (not main.unscaled or main.unscaled in main.clearly_worse(best))
    if best and best is main.unscaled:
        cautions.append("The model needs no method there.")
    elif best and not recommended:
        cautions.append("It is not clearly better than the unscaled model, so nothing is recommended.")
    if failed := [task_name(board) for board in contests if board is not main and not _winner(board)]:
        cautions.append(f"No method works on {_some(failed)}.")
    for board in boards:
        row = board.baseline
        if row and row.run.length == baseline_length(row.run) and row.run.score < board.scale.able_from:
            cautions.append(
                f"The model cannot do {task_name(board)} even unscaled ({score_words(row.run)}), so longer "
                "tasks say little. Read its replies; a chat model may need --apply_chat_template."
            )
        if board in short and (losses := [c for c in _short_changes(board) if c[2] == "worse"]):
            name = best.label.partition(" (")[0] if best else ""
            losses.sort(key=lambda loss: not loss[0].startswith(name))  # a long list must not hide the winner
            cautions.append(_on_short_prompts(board, losses))
    settings = _settings(best.run, model_args) if best and recommended else {}
    sentences = [ranking, _dope(contests), _sinks(overview.boards), *cautions]
    return Conclusion(overview.model, sentences, main, settings)


def _winner(board: Board) -> Standing | None:
    """The best row that works. The second metric breaks a tie, and then needing no method."""

    def merit(row: Standing) -> tuple[float, ...]:
        second = board.second.row(row.label) if board.second else None
        return -row.rank, -second.rank if second else -math.inf, row is board.unscaled

    return max((row for row in board.contenders if works(row.run, board)), key=merit, default=None)


def _ranking(board: Board, best: Standing | None, contests: list[Board]) -> list[str]:
    """The sentence on the winner, and the cautions about it."""
    if best is None:
        highest = f"even wrong replies can earn the top {score_words(board.contenders[0].run)}"
        return [f"On {task_name(board)}, no method works, so nothing is recommended: {highest}."]
    worse = board.clearly_worse(best)
    close = [row for row in board.contenders if row is not best and row not in worse]
    if not board.contenders[1:]:
        standing = "and no other method was scored"
    elif board.clusters < MIN_CLUSTERS:
        standing = f"but that may be chance: a verdict takes {evidence(board, MIN_CLUSTERS)}"
    elif rivals := [row.label for row in close if works(row.run, board)]:
        standing = f"but on {evidence(board)} it cannot be told from {_some(rivals)}"
    else:
        standing = "and is the best that works" if close else "and is clearly the best"
    verb = "leads with" if board.contenders[1:] else "has"
    found = [f"On {task_name(board)}, {best.label} {verb} {score_words(best.run)}, {standing}."]
    if ahead := [row.label for row in close if row.rank < best.rank]:
        found.append(f"Wrong replies can earn the higher {best.run.metric} of {_some(ahead)}.")
    if board.measures_ability and any(min(row.run.score, best.run.score) >= CEILING for row in close):
        found.append("The task is too easy to separate the best: compare them at a greater length.")
    others = {f"in {name}": skill for name, skill in board.skills.items() if not skill.uninformative}
    others |= {f"on {task_name(other)}": other for other in contests if other is not board}
    behind = [
        f"{other.contenders[0].label} {where}"
        for where, other in others.items()
        if other.is_testable and other.row(best.label) in other.clearly_worse(other.contenders[0])
    ]
    if behind:
        found.append(f"{best.label} is clearly behind {_some(behind)}.")
    return found


def _dope(boards: list[Board]) -> str:
    for board in boards:
        if gaps := board.against_bases():
            changes = []
            for row, gap in gaps:
                name, verdict = row.label, board.verdict(gap)
                if verdict == "better" and row.over_controls and board.verdict(row.over_controls) != "better":
                    name += ", which does not clearly beat random heads"
                changes.append((name, gap.mean, verdict))
            answer = "helps" if any(change[2] == "better" for change in changes) else "is not shown to help"
            return f"DoPE {answer} on {task_name(board)}: against its base, {_in_words(changes)}."
    return "DoPE was not scored beside its base."


def _sinks(boards: list[Board]) -> str:
    for board in sorted(boards, key=lambda board: -board.first.length):
        if warning := no_sinks(board):
            return warning
        effects = {row.label: -row.drop for row in board.contenders if row.drop}
        if changes := [(label, effect.mean, board.verdict(effect)) for label, effect in effects.items()]:
            answer = "hurt" if any(change[2] == "worse" for change in changes) else "are not shown to hurt"
            return f"Sink tokens {answer} on {task_name(board)}: {_in_words(changes)}."
    return "The cost of sink tokens was not measured."


def _changes(label: str, boards: Mapping[str, Board]) -> list[Change]:
    """How one method differs from the reference on each of these boards, by their names."""
    rows = {name: board.row(label) for name, board in boards.items() if not board.uninformative}
    return [(name, row.difference.mean, row.verdict) for name, row in rows.items() if row and row.difference]


def _short_changes(board: Board) -> list[Change]:
    """Each method's change in score, and the skills in which it clearly loses."""
    found = []
    for row in board.contenders:
        skills = _changes(row.label, {f"{row.label} in {name}": own for name, own in board.skills.items()})
        found += _changes(row.label, {row.label: board}) + [c for c in skills if c[2] == "worse"]
    return found


def _on_short_prompts(board: Board, changes: list[Change]) -> str:
    reference = board.reference.label if board.reference else "the unscaled model"
    return (
        f"On short prompts ({short_length(board.first.length)}), against {reference}: {_in_words(changes)}."
    )


def _in_words(changes: list[Change]) -> str:
    """As in `a clear gain for a (+0.200); no clear change for b (-0.010) and c (+0.005)`."""
    parts = []
    for verdict, effect in _EFFECTS.items():
        if names := [f"{name} ({mean:+z.3f})" for name, mean, own in changes if own == verdict]:
            parts.append(f"{effect} for {_some(names)}")
    return "; ".join(parts)


def _some(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return joined([*names[:_MOST_NAMED], f"{more} more"] if more > 0 else names)


def _settings(run: Run, model_args: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that give a model the method of `run`. A run on another backend has none."""
    if not run.settings:
        return {}
    own = {"method": run.method, **changed_settings(run.settings)}
    if run.heads:  # naming them spares the calibration
        own = {k: v for k, v in own.items() if k not in HEAD_SETTINGS} | {"heads": "+".join(run.heads)}
    own |= {name: model_args[name] for name in PATH_SETTINGS if name in own and name in model_args}
    if length := max(run.targets, default=run.length):
        own["target_length"] = short_length(length)
    return own


@dataclass(frozen=True)
class Evidence:
    """What `extend` found. `chosen` is the search's winner, unless the best default clearly beat it."""

    boards: list[Board]
    chosen: Run
    sentences: list[str]


def weigh(runs: Sequence[Run], length: int) -> Evidence:
    """From an extension's test runs: the winner and the best default at `length`, and shorter ones."""
    tested = [run for run in runs if run.length == length]
    [found] = (run for run in tested if "tuned" in run.notes)
    default = next((run for run in tested if run is not found and "default" in run.notes), found)
    # The comparison that was planned is the one that is corrected for, whatever else ran at this length.
    shorter = [run for run in runs if run.length != length]
    pair = list({run.label: run for run in (default, found)}.values())
    [board] = (own for own in build_boards(shorter + pair, default.label) if own.first.length == length)
    boards = [*build_boards(shorter), board]
    winner = board.row(found.label)
    assert winner and board.reference
    chosen = (board.reference if winner.verdict == "worse" else winner).run

    sentences = []
    if not works(chosen, board):
        sentences.append(f"Nothing that was tried works at {short_length(length)}. Do not rely on it there.")
    result = f"On {evidence(board)} of the test split it has {score_words(winner.run)}"
    if winner.difference:
        sentences.append(
            f"The search chose {winner.label}. {result}. Against the best default, {default.label}, that "
            f"is {_EFFECTS[winner.verdict]}: {difference_text(winner.difference)}. "
            f"The model gets {chosen.label}."
        )
    else:
        sentences.append(f"The search found nothing better than {winner.label} at its defaults. {result}.")
    if changes := _changes(winner.label, board.skills):
        sentences.append(f"By skill: {_in_words(changes)}.")
    for other in boards[:-1]:
        if level := other.baseline:
            sentences.append(
                f"At {short_length(level.run.length)}, the unscaled model has {score_words(level.run)}."
            )
        if shows_short_costs([row.run for row in other.rows]):
            sentences.append(_on_short_prompts(other, _short_changes(other)))
    return Evidence(boards, chosen, sentences)


def model_card(evidence: Evidence, with_code: bool) -> str:
    """The README of the model that `extend` writes."""
    run = evidence.chosen
    name = run.model.name
    # Only a Hub id can be a base_model. Of a folder, a run keeps the last part alone.
    base = f"base_model: {name}\n" if "/" in name and "+" not in name else ""
    trust = ", trust_remote_code=True" if with_code else ""
    needs = " It needs dope-bench installed, and runs its code." if with_code else ""
    parts = [
        f"---\nlibrary_name: transformers\n{base}tags: [long-context, dope-bench]\n---",
        f"# {markdown(name)}, extended to {short_length(run.length)} tokens",
        f"dope-bench {__version__} gave this model the training-free method {markdown(run.label)}, for "
        f"prompts and replies of up to {run.length:,} tokens in all. The original's licence applies.{needs}",
        "```python\nfrom transformers import AutoModelForCausalLM\n\n"
        f"model = AutoModelForCausalLM.from_pretrained(FOLDER{trust})\n```",
        "## What was gained and lost",
        *map(markdown, evidence.sentences),
        "The search saw only the tuning split. The tables are of the test split: generated facts hidden in "
        "text, which may rank methods otherwise than your own documents do.",
        *(as_markdown(table, 3) for board in evidence.boards for table in board_tables(board)),
    ]
    return "\n\n".join(parts) + "\n"
