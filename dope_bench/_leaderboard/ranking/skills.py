"""Which of a board's skills get a verdict, and where those verdicts disagree."""

from collections.abc import Sequence

from dope_bench._display.text import joined
from dope_bench._leaderboard.ranking.anchors import akin, measures_ability, short_length, unscaled_row
from dope_bench._leaderboard.ranking.standings import Board
from dope_bench._leaderboard.ranking.verdicts import against_the_best
from dope_bench._runs.labels import tokens
from dope_bench._runs.run import Run

CEILING = 0.95
_WORDS = {1: "better", 0: "unclear", -1: "worse"}


def short_run(board: Board, boards: Sequence[Board]) -> Run | None:
    """The unscaled model's run of this board's task on short prompts, if any of `boards` has it."""
    run = board.first
    short = (other for other in boards if other.first.length == short_length(run) and akin(other.first, run))
    rows = (unscaled_row(other) for other in short if other.first.split == run.split)
    return max((row.run for row in rows if row), key=lambda found: found.size, default=None)


def set_aside(board: Board, short: Run | None) -> None:
    """Note why a skill says nothing about these methods, where that is so."""
    board.skills_checked = short is not None
    for name, own in board.skills.items():
        if not measures_ability(own):
            continue
        if short and (score := short.scores.get(name, 1)) < own.scale.able_from:
            own.aside = (
                f"the unscaled model cannot do it even at {tokens(short.length)}, where it has {score:.2f}"
            )
        elif own.rows[1:] and all(row.run.score >= CEILING for row in own.contenders):
            own.aside = f"all methods reach {CEILING}"


def aside_sentence(board: Board) -> str | None:
    reasons = [f"{name}, since {own.aside}" for name, own in board.skills.items() if own.aside]
    return f"Set aside: {'; '.join(reasons)}." if reasons else None


def skill_disagreement(board: Board) -> str | None:
    """A sentence on the methods whose verdicts differ by skill, and on any skill that has another winner."""
    skills = {name: own for name, own in board.skills.items() if not own.aside}
    patterns: dict[str, list[str]] = {}
    for row in board.contenders:
        verdicts: dict[int, list[str]] = {}
        for name, own in skills.items():
            if (found := own.row(row.label)) and found.difference and found.difference.interval:
                verdicts.setdefault(found.difference.sign * own.scale.direction, []).append(name)
        if len(verdicts) > 1:
            parts = [
                f"{word} in {joined(verdicts[sign])}" for sign, word in _WORDS.items() if sign in verdicts
            ]
            patterns.setdefault(f"{parts[0]} but {' and '.join(parts[1:])}", []).append(row.label)
    clauses = [f"{joined(labels)} {'are' if labels[1:] else 'is'} {how}" for how, labels in patterns.items()]
    if clauses and board.reference:
        clauses[0] = f"against {board.reference.label}, {clauses[0]}"
    leader = board.contenders[0].label
    behind = [
        f"{own.contenders[0].label} in {name}"
        for name, own in skills.items()
        if any(row.label == leader and clear for row, _, clear in against_the_best(own))
    ]
    if behind:
        clauses.append(f"{leader} leads in {board.first.metric}, but is clearly behind {joined(behind)}")
    return f"The skills disagree: {'; '.join(clauses)}." if clauses else None
