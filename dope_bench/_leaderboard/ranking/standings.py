"""A board and its rows: runs that may be ranked together, and what can be said about each."""

from dataclasses import dataclass, field

from dope_bench._kinds import Metric
from dope_bench._leaderboard.ranking import stats
from dope_bench._leaderboard.ranking.paper import Reported
from dope_bench._runs.metrics import scale_of
from dope_bench._runs.run import Run


@dataclass
class Standing:
    """A run and what can be said about it."""

    run: Run
    label: str  # the run's, made unique within its board
    rank: int
    interval: tuple[float, float] | None = None
    difference: stats.Difference | None = None  # from the board's reference
    drop: stats.Difference | None = None  # from the task without sink tokens to this noisy one
    paper: tuple[Reported, ...] = ()
    verdict: str = ""
    controls: tuple[str, ...] = ()  # labels of the rows with the same denoiser on random heads
    over_controls: stats.Difference | None = None


@dataclass
class Board:
    """One task, one model, one set of prompts."""

    rows: list[Standing]
    apart: str | None = None  # why these rows are not ranked with the task's first board
    reference: Standing | None = None
    clusters_needed: int = stats.MIN_CLUSTERS
    comparisons: int = 0  # how many its verdicts are corrected for
    second: "Board | None" = None  # the same rows, in the same order, scored by the kind's second metric
    skills: dict[str, "Board"] = field(default_factory=dict, init=False)  # the rows ranked by each alone
    skills_checked: bool = field(default=False, init=False)  # whether it is known which the model can do
    aside: str = field(default="", init=False)  # on a skill's board: why it gives no verdict
    first: Run = field(init=False)  # stands for what the rows share
    scale: Metric = field(init=False)

    def __post_init__(self) -> None:
        self.first, self.scale = self.rows[0].run, scale_of([row.run for row in self.rows])

    @property
    def is_testable(self) -> bool:
        """Whether every row has a score for each document, which intervals and verdicts need."""
        return all(row.run.values for row in self.rows)

    @property
    def clusters(self) -> int:
        """How many needles, haystacks or problems were scored; 0 without samples."""
        return len({sample.cluster for sample in self.first.samples})

    @property
    def unit(self) -> str:
        """What a cluster is."""
        return self.first.kind.cluster

    @property
    def by_metric(self) -> list["Board"]:
        """This board and, if there is one, the one for its second metric."""
        return [self, self.second] if self.second else [self]

    @property
    def contenders(self) -> list[Standing]:
        """The rows that are no other row's control."""
        controls = {label for row in self.rows for label in row.controls}
        return [row for row in self.rows if row.label not in controls]

    def row(self, label: str) -> Standing | None:
        """The row with this label."""
        return next((row for row in self.rows if row.label == label), None)
