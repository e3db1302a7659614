"""What a comparison comes to, in a few plain sentences."""

import json
import shlex
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dope_bench.leaderboard import lengths, stats
from dope_bench.leaderboard.standings import Board, Row, has_statistics
from dope_bench.leaderboard.text import counted, one_line
from dope_bench.leaderboard.verdicts import against_the_best, disagreements
from dope_bench.runs import compare
from dope_bench.runs.labels import HEAD_SETTINGS, PATH_SETTINGS, changed_settings, tokens
from dope_bench.runs.run import Run
from dope_bench.settings import SETTING_NAMES

_USELESS_BELOW = 0.1


def conclusions(
    boards: Sequence[Board],
    model_args: Mapping[str, Any],
    can_export: Callable[[Run], bool] = lambda run: False,
) -> list[str]:
    """Lines to print: for each length what is best, worse or undecided, and how to use the best.

    `model_args` are as the user gave them, since a run holds no paths.
    """
    usable = [board for board in boards if _is_usable(board)]
    anchors = [row for board in usable if (row := lengths.anchor_row(board))]
    lines = [_ability(row.run) for row in anchors]
    read = {name for board in boards for row in board.rows for name in row.run.settings}
    for board in usable:
        if len(board.rows) > 1 or not lengths.anchor_row(board):
            lines += ["", *_ranking(board), *_second_opinions(board)]
            lines += _how_to_use(board.contenders[0], model_args, read, can_export)
    for chart in lengths.charts(usable):
        if chart.threshold is not None and len(chart.lengths) > 2:
            found = "; ".join(f"{curve.name} {chart.effective_text(curve)}" for curve in chart.curves)
            lines += ["", f"Effective length, keeping {lengths.KEPT_SHARE:.0%} of the 1k score: {found}."]
    return [one_line(line) for line in (lines if anchors else lines[1:])]


def _is_usable(board: Board) -> bool:
    run = board.first
    sound = run.split == "test" and run.higher_is_better and not compare.truncation(run)
    return sound and all(has_statistics(row.run) for row in board.rows)


def _ability(run: Run) -> str:
    score = f"{run.metric} {run.score:.2f}"
    if run.score >= lengths.ABLE_FROM:
        return f"Unscaled, the model has {score} at 1k."
    return (
        f"The model cannot do this task even at 1k, where it has {score} unscaled, so the scores below say "
        "little about long contexts. Read its replies on the page; a chat model may need "
        "--apply_chat_template."
    )


def _ranking(board: Board) -> list[str]:
    best = board.contenders[0]
    place = f"At {tokens(best.run.length)}" if best.run.length else f"On {best.run.task}"
    score = f"{best.run.metric} {best.run.score:.2f}"
    size = counted(board.clusters, board.unit)
    if not (others := against_the_best(board)):
        return [f"{place}, {best.label} has {score}. No other method was scored."]
    worse = [f"{row.label} ({row.run.score:.2f})" for row, _, clear in others if clear]
    close = [
        f"{row.label} ({row.run.score:.2f}, {-gap.interval[0]:.2f} behind at most)"
        for row, gap, clear in others
        if gap.interval and not clear
    ]
    lines = [
        f"{place}, {best.label} {'is best' if len(worse) == len(others) else 'scored highest'}, with {score}."
    ]
    if best.run.score < _USELESS_BELOW:
        lines.append("So none of these methods works at this length.")
    if board.clusters < stats.MIN_CLUSTERS:
        lines.append(f"With {size} that may be chance: telling methods apart takes {stats.MIN_CLUSTERS}.")
    if worse:
        lines.append(f"Clearly worse: {'; '.join(worse)}.")
    if close:
        lines.append(f"Could not be told apart from it on {size}: {'; '.join(close)}.")
    return lines


def _second_opinions(board: Board) -> list[str]:
    """What likelihood and the random-head controls add to the ranking."""
    lines = []
    if found := disagreements(board):
        lines.append(f"Recall and likelihood disagree: {'; '.join(found)}.")
    if (control := board.rows[0]).rank < board.contenders[0].rank:
        lines.append(f"A control, {control.label}, scored higher still: {control.run.score:.2f}.")
    if board.likelihood and (first := board.likelihood.row(board.contenders[0].label)):
        top = max(board.likelihood.contenders, key=lambda row: row.run.score)
        if round(top.run.score, 2) > round(first.run.score, 2):
            lines.append(
                f"{top.label} has the highest likelihood ({top.run.score:.2f} against "
                f"{first.run.score:.2f}), but that can rise with fluency alone, so recall decides."
            )
    wording = {1: "is clearly better than", 0: "could not be told apart from", -1: "is clearly worse than"}
    return lines + [
        f"{row.label} {wording[gap.sign]} the same denoiser on random heads."
        for row in board.rows
        if (gap := row.over_controls) and gap.interval
    ]


def _how_to_use(
    best: Row, model_args: Mapping[str, Any], read: set[str], can_export: Callable[[Run], bool]
) -> list[str]:
    if not (run := best.run).settings:
        return []
    own = {"method": run.method, **changed_settings(run.settings)}
    if "train_length" not in model_args:
        own.pop("train_length", None)  # it is the checkpoint's own
    if run.heads:  # naming them spares the calibration
        own = {k: v for k, v in own.items() if k not in HEAD_SETTINGS} | {"heads": "+".join(run.heads)}
    own |= {name: model_args[name] for name in PATH_SETTINGS if name in own and name in model_args}
    if length := max(run.targets, default=run.length):
        own["target_length"] = tokens(length)
    model = {
        k: v for k, v in model_args.items() if k not in read and k not in SETTING_NAMES and v is not None
    }
    arguments = _spelled(model | own)
    lines = [f"To use it: lm_eval --model dope --model_args {arguments} --tasks ..."]
    if run.method != "rope" and can_export(run):
        lines.append(f"To serve it: dope-bench export --model_args {arguments} --output exported")
    return lines


def _spelled(arguments: Mapping[str, Any]) -> str:
    """For a shell. `key=value` lists cannot hold a comma or a nested value; JSON can."""
    if any(isinstance(value, dict | list) or "," in str(value) for value in arguments.values()):
        return shlex.quote(json.dumps(arguments, default=str))
    return shlex.quote(",".join(f"{name}={value}" for name, value in arguments.items()))
