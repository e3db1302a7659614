"""What a comparison comes to, in a few plain sentences."""

import json
import shlex
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dope_bench._display.text import counted, one_line
from dope_bench._leaderboard.ranking import stats
from dope_bench._leaderboard.ranking.standings import Board, Row, has_statistics
from dope_bench._leaderboard.ranking.verdicts import against_the_best, disagreements
from dope_bench._leaderboard.views import lengths
from dope_bench._methods.settings import SETTING_NAMES
from dope_bench._runs import compare
from dope_bench._runs.labels import HEAD_SETTINGS, PATH_SETTINGS, changed_settings, tokens
from dope_bench._runs.run import Run

_USELESS_BELOW = 0.1
# A fluent wrong reply earns an answer's small words, which are under half of it. A recall that low shows that
# needles were found only if some answers are exact.
_FLOOR = 0.5
_LEAST_EXACT = 0.05
_CEILING = 0.95
# lm-eval passes these to the model itself, and fails if --model_args holds them too.
_LM_EVAL_FLAGS = ("device", "batch_size", "max_batch_size")


def conclusions(
    boards: Sequence[Board],
    model_args: Mapping[str, Any],
    can_export: Callable[[Run], bool] = lambda run: False,
    flags: Mapping[str, Mapping[str, Any]] | None = None,
) -> list[str]:
    """Lines to print: for each length what is best, worse or undecided, and how to use the best.

    `model_args` are as the user gave them, since a run holds no paths. So are `flags`, the values of
    lm-eval's `gen_kwargs` and `metadata`.
    """
    usable = [board for board in boards if _is_usable(board)]
    anchors = [row for board in usable if (row := lengths.anchor_row(board))]
    lines = [_ability(row.run) for row in anchors]
    read = {name for board in boards for row in board.rows for name in row.run.settings}
    for board in usable:
        if len(board.rows) == 1 and lengths.anchor_row(board):
            continue
        if choice := _choice(board):
            lines += ["", *_ranking(board, choice), *_second_opinions(board, choice)]
            lines += _how_to_use(choice, model_args, read, can_export, flags or {})
        else:
            lines += ["", _failure(board), *_better_control(board)]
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


def _works(run: Run) -> bool:
    """Whether the score shows more than what wrong replies earn."""
    exact = run.scores.get("exact_match", 1) if run.metric == "recall" else 1
    return run.score >= _USELESS_BELOW and (run.score >= _FLOOR or exact >= _LEAST_EXACT)


def _tied(rows: list[Row]) -> list[Row]:
    """Those whose score prints as the first one's."""
    return [row for row in rows if f"{row.run.score:.2f}" == f"{rows[0].run.score:.2f}"]


def _likelihood(row: Row, board: Board) -> float:
    return round(row.run.scores["likelihood"], 2) if board.likelihood else 0


def _choice(board: Board) -> Row | None:
    """The row to recommend: the highest that works. Likelihood breaks a tie, and then needing no method."""
    working = [row for row in board.contenders if _works(row.run)]
    return max(_tied(working), key=lambda r: (_likelihood(r, board), r.run.method == "rope"), default=None)


def _place(run: Run) -> str:
    return f"At {tokens(run.length)}" if run.length else f"On {run.task}"


def _exact(run: Run) -> str:
    return f"{round(run.scores['exact_match'] * run.size)} of {run.size} answers exactly"


def _failure(board: Board) -> str:
    best = board.contenders[0]
    run = best.run
    score = f"{run.metric} {run.score:.2f}"
    if run.metric == "recall" and "exact_match" in run.scores:
        score += f" and gives {_exact(run)}; a wrong reply earns some recall with small words"
    verdict = "none of these methods works" if board.contenders[1:] else f"{best.label} does not work"
    subject = f"The highest, {best.label}," if board.contenders[1:] else "It"
    return f"{_place(run)}, {verdict}, so nothing is recommended. {subject} has {score}."


def _ranking(board: Board, choice: Row) -> list[str]:
    best = board.contenders[0]
    place, score = _place(best.run), f"{best.run.metric} {best.run.score:.2f}"
    size = counted(board.clusters, board.unit)
    tied = [row.label for row in _tied(board.contenders)]
    others = [found for found in against_the_best(board) if found[0].label not in tied]
    worse = [f"{row.label} ({row.run.score:.2f})" for row, _, clear in others if clear]
    close = [
        f"{row.label} ({row.run.score:.2f}, {-gap.interval[0]:.2f} behind at most)"
        for row, gap, clear in others
        if gap.interval and not clear
    ]
    if tied[1:]:
        lines = [f"{place}, {' and '.join(tied)} tie, with {score}."]
    elif others:
        standing = "is best" if len(worse) == len(others) and choice is best else "scored highest"
        lines = [f"{place}, {best.label} {standing}, with {score}."]
    else:
        lines = [f"{place}, {best.label} has {score}. No other method was scored."]
    level = [*_tied(board.contenders), *(row for row, _, clear in others if not clear)]
    if sum(row.run.score >= _CEILING for row in level) > 1:
        lines.append("The task is too easy to separate the best: compare them at a greater length.")
    elif board.clusters < stats.MIN_CLUSTERS and board.contenders[1:]:
        lines.append(f"With {size} that may be chance: telling methods apart takes {stats.MIN_CLUSTERS}.")
    if best.run.metric == "recall" and choice.run.score < _FLOOR and "exact_match" in choice.run.scores:
        shown = [best] if choice is best else [best, choice]
        counts = "; ".join(f"{row.label} gives {_exact(row.run)}" for row in shown)
        lines.append(f"Wrong replies earn some of that recall: {counts}.")
    if worse:
        lines.append(f"Clearly worse: {'; '.join(worse)}.")
    if close:
        lines.append(
            f"Could not be told apart from {'them' if tied[1:] else 'it'} on {size}: {'; '.join(close)}."
        )
    return lines


def _better_control(board: Board) -> list[str]:
    control = board.rows[0]
    higher = control.rank < board.contenders[0].rank and _works(control.run)
    return [f"A control, {control.label}, scored higher still: {control.run.score:.2f}."] * higher


def _second_opinions(board: Board, choice: Row) -> list[str]:
    """What likelihood and the random-head controls add to the ranking, and why `choice` is recommended."""
    lines = _better_control(board)
    if found := disagreements(board):
        lines.insert(0, f"Recall and likelihood disagree: {'; '.join(found)}.")
    own, tied = _likelihood(choice, board), _tied(board.contenders)
    top = max(board.contenders, key=lambda row: _likelihood(row, board))
    if _likelihood(top, board) > own:
        lines.append(
            f"{top.label} has the highest likelihood ({_likelihood(top, board):.2f} against {own:.2f}), but "
            "that can rise with fluency alone, so recall decides."
        )
    if rivals := [row for row in tied if row is not choice]:
        rival = max(_likelihood(row, board) for row in rivals)
        why = f", whose likelihood is higher ({own:.2f} against {rival:.2f})" if own > rival else ""
        lines.append(f"The command below is for {choice.label}{why}.")
    wording = {1: "is clearly better than", 0: "could not be told apart from", -1: "is clearly worse than"}
    return lines + [
        f"{row.label} {wording[gap.sign]} the same denoiser on random heads."
        for row in board.rows
        if (gap := row.over_controls) and gap.interval
    ]


def _how_to_use(
    best: Row,
    model_args: Mapping[str, Any],
    read: set[str],
    can_export: Callable[[Run], bool],
    flags: Mapping[str, Mapping[str, Any]],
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
    machine = {
        name: f" --{name} {shlex.quote(str(model.pop(name)))}" for name in _LM_EVAL_FLAGS if name in model
    }
    arguments = f"--model_args {_spelled(model | own)}"
    asking = " --apply_chat_template" * bool(run.chat_template) + "".join(
        f" --{name} {shlex.quote(json.dumps(values, default=str))}"
        for name, values in flags.items()
        if values
    )
    lines = [f"To use it: lm_eval --model dope {arguments}{''.join(machine.values())}{asking} --tasks ..."]
    if run.method != "rope" and can_export(run):
        lines.append(
            f"To serve it: dope-bench export {arguments}{machine.get('device', '')} --output exported"
        )
    return lines


def _spelled(arguments: Mapping[str, Any]) -> str:
    """For a shell. `key=value` lists cannot hold a comma or a nested value; JSON can."""
    if any(isinstance(value, dict | list) or "," in str(value) for value in arguments.values()):
        return shlex.quote(json.dumps(arguments, default=str))
    return shlex.quote(",".join(f"{name}={value}" for name, value in arguments.items()))
