"""What a search gained and lost, judged on the test split alone, and the model card that says so."""

from collections.abc import Sequence
from dataclasses import dataclass

from dope_bench._display.layout import as_markdown
from dope_bench._display.text import counted, joined, markdown
from dope_bench._leaderboard.ranking import anchors
from dope_bench._leaderboard.ranking.boards import build_boards
from dope_bench._leaderboard.ranking.skills import aside_sentence
from dope_bench._leaderboard.ranking.standings import Board, Standing
from dope_bench._leaderboard.views import conclusions, tables
from dope_bench._runs.labels import tokens
from dope_bench._runs.run import Run
from dope_bench._version import __version__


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
    if not conclusions.works(chosen.run, board):
        sentences.insert(
            0, f"Nothing that was tried works at {tokens(length)}. Do not rely on this model there."
        )
    for other in boards:
        if level := anchors.window_row(other):
            sentences.append(_against_window(chosen.run, level.run, board))
    sentences += (conclusions.short_costs(other) for other in boards if anchors.shows_short_costs(other))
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
