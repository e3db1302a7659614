"""Scores by depth and length, laid out once for both the page and the pictures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean

from dope_bench._leaderboard.ranking.anchors import family_name
from dope_bench._leaderboard.ranking.standings import Board, Standing
from dope_bench._leaderboard.views import headings
from dope_bench._leaderboard.views.lengths import families
from dope_bench._runs.labels import slug, tokens
from dope_bench._runs.metrics import is_share
from dope_bench._runs.run import Run


@dataclass(frozen=True)
class Spot:
    """One cell: some samples of one run."""

    run: Run
    indices: tuple[int, ...]
    name: str

    @property
    def score(self) -> float:
        """Their mean."""
        return fmean(self.run.samples[index].metrics[self.run.metric] for index in self.indices)


@dataclass(frozen=True)
class Panel:
    """A grid of cells; None where nothing was scored."""

    title: str
    rows: list[str]
    columns: list[str]
    spots: list[list[Spot | None]]


@dataclass(frozen=True)
class HeatMap:
    """At one length, a panel of methods by depths; at several, one of depths by lengths for each method."""

    name: str  # unique, and safe as a file name
    title: str
    subtitle: str
    metric: str
    by_length: bool
    panels: list[Panel]
    board: Board | None = None  # None if it spans several


def heat_maps(boards: Sequence[Board]) -> list[HeatMap]:
    """A map for each board whose documents have depths, and one for each task that ran at several lengths."""
    # Skills do not lie at the same depths, so a map of their mean would show which skill lies where.
    maps = [
        replace(_map(_name(own, board), headings.title(own), headings.subtitle(own), own.rows), board=board)
        for board in boards
        for own in board.skills.values() or [board]
        if _has_depths(own)
    ]
    for members in families([board for board in boards if _has_depths(board) and not board.skills]):
        by_length = {board.first.length: board for board in reversed(members)}  # of two, the first
        rows = [row for length in sorted(by_length) for row in by_length[length].rows]
        title = f"{family_name(members[0].first)} by length"
        maps.append(
            _map(title, title, f"{members[0].first.model.name}; each length is a task of its own", rows)
        )
    names: list[str] = []
    for found in maps:
        repeats = sum(name.partition(".")[0] == found.name for name in names)
        names.append(f"{found.name}.{repeats + 1}" if repeats else found.name)
    return [replace(found, name=name) for found, name in zip(maps, names, strict=True)]


def _has_depths(board: Board) -> bool:
    shares = board.scale.higher_is_better and all(is_share(row.run) for row in board.rows)
    return shares and all(sample.depth is not None for sample in board.first.samples)


def _name(own: Board, board: Board) -> str:
    run = own.first
    name = run.task if run.split == "test" else f"{run.task} {run.split} split"
    return name if own is board else f"{name} {run.metric}"


def _map(name: str, title: str, subtitle: str, rows: list[Standing]) -> HeatMap:
    spots = {key: spot for row in rows for key, spot in _spots(row).items()}
    labels = list(dict.fromkeys(row.label for row in rows))
    depths = sorted({depth for _, depth, _ in spots})
    lengths = sorted({length for _, _, length in spots})
    depth_names = [f"{depth:.3g}%" for depth in depths]
    if len(lengths) == 1:
        grid = [[spots.get((label, depth, lengths[0])) for depth in depths] for label in labels]
        panels = [Panel("", labels, depth_names, grid)]
    else:
        names = [f"{round(length / 1024, 1):g}k" for length in lengths]
        grids = {label: [[spots.get((label, d, n)) for n in lengths] for d in depths] for label in labels}
        panels = [Panel(label, depth_names, names, grid) for label, grid in grids.items()]
    return HeatMap(slug(name), title, subtitle, rows[0].run.metric, len(lengths) > 1, panels)


def _spots(row: Standing) -> dict[tuple[str, float, int], Spot]:
    places: dict[tuple[float, int], list[int]] = {}
    for index, sample in enumerate(row.run.samples):
        places.setdefault((sample.depth or 0, sample.length or 0), []).append(index)
    return {
        (row.label, depth, length): Spot(
            row.run, tuple(indices), f"{row.label}, depth {depth:.3g}%, {tokens(length)} tokens"
        )
        for (depth, length), indices in places.items()
    }


# From 0 to 1. Lightness alone carries the order, so it survives colour blindness and a grey printer.
PALETTE = ("#7f1d3a", "#c8473f", "#ee9a5a", "#f0d48e", "#d5efdf")


def colour(score: float) -> str:
    """The colour of a score, as `#rrggbb`."""
    place = score * (len(PALETTE) - 1)
    step = min(int(place), len(PALETTE) - 2)
    low, high = (bytes.fromhex(PALETTE[index][1:]) for index in (step, step + 1))
    return "#" + bytes(round(a + (b - a) * (place - step)) for a, b in zip(low, high, strict=True)).hex()


def ink(score: float) -> str:
    """A colour for text on `colour(score)`."""
    return "#ffffff" if score < 0.36 else "#1c2430"
