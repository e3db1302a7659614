"""What a comparison or a search comes to, in a few plain sentences."""

import json
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from dope_bench.methods.settings import SETTING_NAMES
from dope_bench.report import boards as anchors
from dope_bench.report import lengths, stats, tables
from dope_bench.report.boards import CEILING, aside_sentence, build_boards, skill_disagreement
from dope_bench.report.headings import title
from dope_bench.report.standings import Board, Standing, against_the_best, disagreement
from dope_bench.report.tables import caution, inert_sinks
from dope_bench.runs import compare
from dope_bench.runs.labels import HEAD_SETTINGS, PATH_SETTINGS, changed_settings, tokens, with_details
from dope_bench.runs.metrics import GUESSED
from dope_bench.runs.run import Run
from dope_bench.tables import as_markdown, counted, joined, markdown, one_line
from dope_bench.version import __version__

# How to use the method of a run: in a program of one's own, and as a checkpoint.


_NOT_EXPORTED = ("batch_size", "max_batch_size")


def how_to_use(
    run: Run,
    model_args: Mapping[str, Any],
    read: set[str],
    can_export: Callable[[Run], bool],
) -> list[str]:
    """`read` names every setting that any row read, so that another method's are left out.

    `can_export` says whether a checkpoint holds the run's method without code.
    """
    if not run.settings:
        return []
    own = {"method": run.method, **changed_settings(run.settings)}
    if "train_length" not in model_args:
        own.pop("train_length", None)  # it is the checkpoint's own
    asking = ["It was scored with the chat template, as --apply_chat_template asks."] * bool(
        run.chat_template
    )
    if own.keys() <= {"method", "train_length", "target_length"} and run.method == "rope":
        return [*asking, "To use it: leave the model as it is (method=rope)."]
    if run.heads:  # naming them spares the calibration
        own = {k: v for k, v in own.items() if k not in HEAD_SETTINGS} | {"heads": "+".join(run.heads)}
    own |= {name: model_args[name] for name in PATH_SETTINGS if name in own and name in model_args}
    if length := max(run.targets, default=run.length):
        own["target_length"] = tokens(length)
    left_out = {*read, *SETTING_NAMES, *_NOT_EXPORTED}
    model = {name: value for name, value in model_args.items() if name not in left_out and value is not None}
    keywords = ", ".join(f"{name}={_literal(value)}" for name, value in own.items())
    return [
        *asking,
        f"To use it: dope_bench.apply(model, {keywords})",
        f"To serve it: dope-bench export --model_args {_spelled(model | own)}"
        f"{'' if can_export(run) else ' --with-code'} --output exported",
    ]


def _literal(value: Any) -> str:
    """For Python."""
    return repr(value) if isinstance(value, int | float) else json.dumps(str(value), ensure_ascii=False)


def _spelled(arguments: Mapping[str, Any]) -> str:
    """For a shell. `key=value` lists cannot hold a comma or a nested value; JSON can."""
    if any(isinstance(value, dict | list) or "," in str(value) for value in arguments.values()):
        return shlex.quote(json.dumps(arguments, default=str))
    return shlex.quote(",".join(f"{name}={value}" for name, value in arguments.items()))


# What a comparison comes to, in a few plain sentences.


_USELESS_BELOW = 0.1
# A fluent wrong reply earns an answer's small words, which are under half of it. A recall that low shows that
# needles were found only if some answers are exact.
_FLOOR = 0.5
_LEAST_EXACT = 0.05
_MOST_LISTED = 15


def conclusions(
    boards: Sequence[Board],
    model_args: Mapping[str, Any],
    can_export: Callable[[Run], bool] = lambda run: False,
) -> list[str]:
    """Lines to print: for each length what is best, worse or undecided, and how to use the best.

    `model_args` are as the user gave them, since a run holds no paths.
    """
    read = {name for board in boards for row in board.rows for name in row.run.settings}
    return _summary(boards, lambda best: how_to_use(best, model_args, read, can_export))


def conclusion_text(boards: Sequence[Board], model_args: Mapping[str, Any] | None = None) -> str:
    """The conclusions for a terminal."""
    return "\n".join(conclusions(boards, model_args or {}))


def findings(boards: Sequence[Board]) -> list[str]:
    """The gist of `conclusions`, as paragraphs for the top of a report.

    What its tables say anyway is left out. So are commands: a stored run does not know where its model lies.
    """
    lines = _summary(boards, None)
    return [" ".join(paragraph) for filled, paragraph in groupby(lines, bool) if filled]


def _summary(boards: Sequence[Board], advice: Callable[[Run], list[str]] | None) -> list[str]:
    usable = [board for board in boards if _is_usable(board)]
    yardsticks = [
        (board, sentence(row.run, board))
        for find, sentence in ((anchors.anchor_row, _ability), (anchors.window_row, _level))
        for board in usable
        if (row := find(board))
    ]
    # With several tasks or models, a sentence must say which one it is about.
    mixed = len({(anchors.family_name(board.first), board.first.model.name) for board in usable}) > 1
    lines = [f"{_place(board, usable)}: " * mixed + sentence for board, sentence in yardsticks]
    short = [board for board in usable if anchors.shows_short_costs(board)]
    for board in usable:
        alone = len(board.rows) == 1 and any(board is other for other, _ in yardsticks)
        if alone or any(board is other for other in short):
            continue
        place = _place(board, usable)
        if choice := _choice(board):
            doubt = _no_gain(board, choice)
            commands = advice(choice.run) if advice and not doubt else []
            lines += ["", *_ranking(board, choice, place), *filter(None, [advice and disagreement(board)])]
            lines += filter(None, (skill_disagreement(board), aside_sentence(board)))
            lines += _second_opinions(board, choice, bool(commands)) + doubt + commands
        else:
            lines += ["", _failure(board, place), *_better_control(board)]
        lines += inert_sinks(board)
    for board in short:
        lines += ["", f"{_place(board, usable)}: " * mixed + short_costs(board)]
    for chart in lengths.charts(usable) if advice else ():
        if chart.threshold is not None and len(chart.lengths) > 2:
            found = "; ".join(f"{curve.name} {chart.effective_text(curve)}" for curve in chart.curves)
            task, kept = f" on {chart.family}" * mixed, f"{lengths.KEPT_SHARE:.0%} of the {chart.base} score"
            lines += ["", f"Effective length{task}, keeping {kept}: {found}."]
    return [one_line(line) for line in (lines if yardsticks else lines[1:])]


def _is_usable(board: Board) -> bool:
    run = board.first
    return run.split == "test" and board.is_testable and not (compare.truncation(run) or GUESSED in run.notes)


def _scores(run: Run, board: Board) -> str:
    """As in `score 0.60 (copy 0.90, lookup 0.30)`."""
    return with_details(
        f"{run.metric} {run.score:.2f}", [f"{name} {run.scores[name]:.2f}" for name in board.skills]
    )


def _ability(run: Run, board: Board) -> str:
    score, length = _scores(run, board), tokens(run.length)
    if run.score >= board.scale.able_from:
        return f"Unscaled, the model has {score} at {length}."
    return (
        f"The model cannot do this task even at {length}, where it has {score} unscaled, so the scores below "
        "say little about long contexts. Read its replies on the page; a chat model may need "
        "--apply_chat_template."
    )


def _level(run: Run, board: Board) -> str:
    return (
        f"At its own window, {tokens(run.length)}, it has {_scores(run, board)}: the level that a method "
        "can hope to keep."
    )


def short_costs(board: Board) -> str:
    """How each method's score on short prompts, and each skill in which it clearly loses, moved."""
    groups: dict[str, list[str]] = {}
    for row in board.contenders:
        if not (gap := row.difference):
            continue
        lost = [
            f"{name} {found.difference.mean:+.2f}"
            for name, own in board.skills.items()
            if not own.aside
            and (found := own.row(row.label))
            and found.verdict == "worse"
            and found.difference
        ]
        how = {"worse": "Clearly worse", "better": "Clearly better"}.get(row.verdict, "No clear cost")
        how = "Worse in a skill" if lost and row.verdict != "worse" else how
        how = how if gap.interval else f"Untested, on {counted(board.clusters, board.unit)}"
        groups.setdefault(how, []).append(
            f"{row.label} {gap.mean:+z.2f}" + f", with {joined(lost)}" * bool(lost)
        )
    start = f"On short prompts ({tokens(board.first.length)}), the change in {board.first.metric} from"
    changes = " ".join(f"{how}: {_listed(items)}." for how, items in groups.items())
    return f"{start} {board.reference.label if board.reference else 'the unscaled model'}. {changes}"


def _earns_when_wrong(run: Run) -> bool:
    """Whether wrong replies earn part of the score, and another metric counts the right ones."""
    return run.metric == run.kind.ranks and run.kind.exact in run.scores


def works(run: Run, board: Board) -> bool:
    """Whether a score is more than wrong replies earn. Not known of a loss, or of another suite's task."""
    exact = run.scores[run.kind.exact] if _earns_when_wrong(run) else 1
    passes = run.score >= _USELESS_BELOW and (run.score >= _FLOOR or exact >= _LEAST_EXACT)
    return passes or not (run.kind.name and anchors.measures_ability(board))


def _tied(rows: list[Standing], board: Board) -> list[Standing]:
    """Those whose score prints as the first one's, unless they are clearly worse all the same."""
    alike = [row for row in rows if f"{row.run.score:.2f}" == f"{rows[0].run.score:.2f}"]
    worse = [row.label for row, _, clear in against_the_best(board) if clear] if alike[1:] else []
    return [row for row in alike if row is rows[0] or row.label not in worse]


def _listed(items: list[str]) -> str:
    return "; ".join(
        items[:_MOST_LISTED] + [f"and {len(items) - _MOST_LISTED} more"] * (len(items) > _MOST_LISTED)
    )


def _second(row: Standing, board: Board) -> float:
    """The row's second metric as it prints, signed so that more is better; 0 if there is none."""
    return (
        round(row.run.scores[board.first.kind.second], 2) * board.second.scale.direction
        if board.second
        else 0
    )


def _choice(board: Board) -> Standing | None:
    """The row to recommend: the best that works. The second metric breaks a tie, then needing no method."""
    working = [row for row in board.contenders if works(row.run, board)]
    return max(_tied(working, board), key=lambda r: (_second(r, board), r.run.method == "rope"), default=None)


def _no_gain(board: Board, choice: Standing) -> list[str]:
    """Why nothing is recommended, if `choice` is not clearly better than the model as it is."""
    return [
        f"{choice.label} cannot be told from {row.label}, the model as it is, so nothing is recommended."
        for row, _, clear in against_the_best(board, choice)
        if row is anchors.unscaled_row(board) and not clear
    ]


def _place(board: Board, boards: Sequence[Board]) -> str:
    """The length alone, where that tells the boards apart."""
    runs, run = [other.first for other in boards], board.first
    if run.kind.length(run.task) and len(set(map(anchors.family_name, runs))) == 1 == sum(
        r.length == run.length for r in runs
    ):
        return f"At {tokens(run.length)}"
    models = f" with {run.model.name}" * (len({other.model.name for other in runs}) > 1)
    return f"On {title(board)}{models}" + f" (apart: {board.apart})" * bool(board.apart and not models)


def _exact(run: Run) -> str:
    return f"{round(run.scores[run.kind.exact] * run.size)} of {run.size} answers exactly"


def _top(board: Board) -> str:
    return "highest" if board.scale.higher_is_better else "lowest"


def _failure(board: Board, place: str) -> str:
    best = board.contenders[0]
    run = best.run
    score = f"{run.metric} {run.score:.2f}"
    if _earns_when_wrong(run):
        score += f" and gives {_exact(run)}; a wrong reply earns some {run.metric} with small words"
    verdict = "none of these methods works" if board.contenders[1:] else f"{best.label} does not work"
    subject = f"The highest, {best.label}," if board.contenders[1:] else "It"
    return f"{place}, {verdict}, so nothing is recommended. {subject} has {score}."


def _ranking(board: Board, choice: Standing, place: str) -> list[str]:
    best, direction = board.contenders[0], board.scale.direction
    score = f"{best.run.metric} {best.run.score:.2f}"
    size = counted(board.clusters, board.unit)
    tied = [row.label for row in _tied(board.contenders, board)]
    others = [found for found in against_the_best(board) if found[0].label not in tied]
    worse = [f"{row.label} ({row.run.score:.2f})" for row, _, clear in others if clear]
    close = [
        f"{row.label} ({row.run.score:.2f}, {abs(gap.interval[direction < 0]):.2f} behind at most)"
        for row, gap, clear in others
        if gap.interval and not clear
    ]
    if tied[1:]:
        lines = [f"{place}, {' and '.join(tied)} tie, with {score}."]
    elif others:
        standing = "is best" if len(worse) == len(others) and choice is best else f"scored {_top(board)}"
        lines = [f"{place}, {best.label} {standing}, with {score}."]
    else:
        lines = [f"{place}, {best.label} has {score}. No other method was scored."]
    level = [*_tied(board.contenders, board), *(row for row, _, clear in others if not clear)]
    if anchors.measures_ability(board) and sum(row.run.score >= CEILING for row in level) > 1:
        lines.append("The task is too easy to separate the best: compare them at a greater length.")
    elif board.clusters < stats.MIN_CLUSTERS and board.contenders[1:]:
        lines.append(f"With {size} that may be chance: telling methods apart takes {stats.MIN_CLUSTERS}.")
    if _earns_when_wrong(choice.run) and choice.run.score < _FLOOR:
        shown = [best] if choice is best else [best, choice]
        counts = "; ".join(f"{row.label} gives {_exact(row.run)}" for row in shown)
        lines.append(f"Wrong replies earn some of that {best.run.metric}: {counts}.")
    if worse:
        lines.append(f"Clearly worse: {_listed(worse)}.")
    if close:
        lines.append(
            f"Could not be told apart from {'them' if tied[1:] else 'it'} on {size}: {_listed(close)}."
        )
    return lines


def _better_control(board: Board) -> list[str]:
    control = board.rows[0]
    higher = control.rank < board.contenders[0].rank and works(control.run, board)
    word = "higher" if board.scale.higher_is_better else "lower"
    return [f"A control, {control.label}, scored {word} still: {control.run.score:.2f}."] * higher


def _second_opinions(board: Board, choice: Standing, has_command: bool) -> list[str]:
    """What the second metric and the random-head controls add to the ranking, and why `choice` is picked."""
    lines = _better_control(board)
    top = max(board.contenders, key=lambda row: _second(row, board))
    rivals = [row for row in _tied(board.contenders, board) if row is not choice]
    rival, why = max(rivals, key=lambda row: _second(row, board), default=choice), ""
    if second := board.second:
        name = second.first.metric
        own, most, next_best = (f"{row.run.scores[name]:.2f}" for row in (choice, top, rival))
        if _second(top, board) > _second(choice, board):
            lines.append(
                f"{top.label} has the {_top(second)} {name} ({most} against {own}), but "
                f"{caution(second, 'that')}, so {board.first.metric} decides."
            )
        if _second(choice, board) > _second(rival, board):
            word = "higher" if second.scale.higher_is_better else "lower"
            why = f", whose {name} is {word} ({own} against {next_best})"
    if rivals and has_command:
        lines.append(f"The command below is for {choice.label}{why}.")
    wording = {1: "is clearly better than", 0: "could not be told apart from", -1: "is clearly worse than"}
    return lines + [
        f"{row.label} {wording[gap.sign * board.scale.direction]} the same denoiser on random heads."
        for row in board.rows
        if (gap := row.over_controls) and gap.interval
    ]


# What a search gained and lost, judged on the test split alone, and the model card that says so.


@dataclass(frozen=True)
class Evidence:
    """`chosen` is the search's winner, unless the test set that clearly below the best default."""

    boards: list[Board]
    chosen: Run
    sentences: list[str]


def weigh(runs: Sequence[Run], length: int) -> Evidence:
    """From the runs of an extension to `length`: the winner, any other best default, and their yardsticks."""
    tested = [run for run in runs if run.length == length]
    [found] = (run for run in tested if "tuned" in run.notes)
    default = next((run for run in tested if run is not found and "default" in run.notes), found)
    boards = build_boards(runs)
    # The comparison that was planned is the one that is corrected for, whatever else ran at this length.
    short = [run for run in runs if run.length != length]
    pair = build_boards([*short, *{run.label: run for run in (default, found)}.values()], default.label)
    [board] = (board for board in pair if board.first.length == length)
    boards = [board if other.first.length == length else other for other in boards]
    winner = board.row(found.label)
    assert winner is not None and board.reference is not None
    chosen = board.reference if winner.verdict == "worse" else winner
    sentences = [*_against_default(winner, board), *filter(None, [aside_sentence(board)])]
    if not works(chosen.run, board):
        sentences.insert(
            0, f"Nothing that was tried works at {tokens(length)}. Do not rely on this model there."
        )
    for other in boards:
        if level := anchors.window_row(other):
            sentences.append(_against_window(chosen.run, level.run, board))
    sentences += (short_costs(other) for other in boards if anchors.shows_short_costs(other))
    return Evidence(boards, chosen.run, sentences)


def model_card(evidence: Evidence, with_code: bool) -> str:
    run = evidence.chosen
    title = f"{run.model.name}, extended to {tokens(run.length)} tokens"
    trust = ", trust_remote_code=True" * with_code
    needs = " It needs dope-bench installed, and runs its code." * with_code
    parts = [
        "\n".join(
            [
                "---",
                "library_name: transformers",
                *_base_model(run),
                "tags: [long-context, dope-bench]",
                "---",
            ]
        ),
        f"# {markdown(title)}",
        markdown(
            f"dope-bench {__version__} gave this model the training-free method {run.label}, for prompts and "
            f"replies of up to {run.length:,} tokens in all. The original's licence applies.{needs}"
        ),
        "```python\nfrom transformers import AutoModelForCausalLM\n\n"
        f"model = AutoModelForCausalLM.from_pretrained(FOLDER{trust})\n```",
        "## What was gained and lost",
        *map(markdown, evidence.sentences),
        "The search saw only the tuning split. The tables are of the test split: generated facts hidden in "
        "text, which may rank methods otherwise than your own documents do.",
    ]
    for board in evidence.boards:
        parts += [
            as_markdown(tables.board_table(board)),
            *(as_markdown(t, 3) for t in tables.further_tables(board)),
        ]
    return "\n\n".join(parts) + "\n"


def _base_model(run: Run) -> list[str]:
    """Only a Hub id can stand there. Of a folder, a run keeps the last part alone."""
    return [f"base_model: {run.model.name}"] * ("/" in run.model.name and "+" not in run.model.name)


def _against_default(winner: Standing, board: Board) -> list[str]:
    assert board.reference is not None
    run, default = winner.run, board.reference
    score, size = f"{run.metric} {run.score:.2f}", counted(board.clusters, f"test {board.unit}")
    if (gap := winner.difference) is None:
        return [f"The search found nothing better than {winner.label} as it is, with {score} on {size}."]
    span = " [{:+.2f}, {:+.2f}]".format(*gap.interval) if gap.interval else ""
    outcome = {
        "better": "That is a clear gain",
        "worse": f"That is clearly worse, so the model gets {default.label}",
        "no clear difference": "That is no clear gain",
    }.get(winner.verdict, "They are too few to tell a gain from chance")
    lines = [
        f"The search chose {winner.label}. On {size} it has {score}, and the best default, {default.label}, "
        f"has {default.run.score:.2f}. {outcome} ({gap.mean:+z.3f}{span})."
    ]
    groups: dict[str, list[str]] = {"better": [], "worse": [], "no clear difference": []}
    for name, own in board.skills.items():
        if not own.aside and (row := own.row(winner.label)) and row.verdict in groups:
            groups[row.verdict].append(f"{name} ({row.run.score:.2f} against {default.run.scores[name]:.2f})")
    words = {
        "better": "clearly better",
        "worse": "clearly worse",
        "no clear difference": "not clearly different",
    }
    found = [f"{words[verdict]} in {joined(skills)}" for verdict, skills in groups.items() if skills]
    return lines + [f"It is {'; '.join(found)}."] * bool(found)


def _against_window(run: Run, level: Run, board: Board) -> str:
    pairs = [
        f"{name} {run.scores[name]:.2f} against {level.scores[name]:.2f}"
        for name in (run.metric, *board.skills)
    ]
    window = f"the unscaled model at its own window of {tokens(level.length)}"
    return f"Beside {window}, {run.label} has {joined(pairs)}."
