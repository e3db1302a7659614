"""Many-shot prompts: worked problems in one order, then the problem to solve."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from dope_bench.errors import DopeError
from dope_bench.prompts.documents import Builder, Document, Outline, check_size
from dope_bench.prompts.options import Options, even_depths, too_short
from dope_bench.prompts.problems import SCORED_PROBLEMS, Problem, load_problems
from dope_bench.prompts.tokens import Tokens
from dope_bench.scoring.metrics import problem_metrics

BUFFER = 2300
NEW_TOKENS = 2048
DEPTHS = even_depths(4)
INSTRUCTION = "Solve each problem, and put its final answer in \\boxed{}.\n\n"
SOLUTION = "\nSolution:"  # the tasks' target_delimiter and gen_prefix

_PATIENCE = 32  # shots in a row that may be too long for the room left before filling stops


def posed(problem: Problem, tokens: Tokens) -> str:
    """A problem with no solution."""
    return tokens.as_text(f"Problem: {problem.text}")


def worked(problem: Problem, tokens: Tokens) -> str:
    """A problem as a shot."""
    return tokens.as_text(f"Problem: {problem.text}{SOLUTION} {problem.solution}\n\n")


class ManyShotPrompts(Builder):
    """All prompts take their shots from the head of one list, so an engine can share them.

    A prompt drops shots from the tail only to make room for its needle or for a long problem.
    `kind` is "math" or "synth", and `mode` is "needle", "skip" or "zeroshot".
    """

    def __init__(self, tokens: Tokens, options: Options, length: int, kind: str, mode: str) -> None:
        super().__init__(tokens, options, length)
        self._mode, self._pool = mode, load_problems(kind, options)
        self._problems = {problem.id: problem for problem in self._pool.scored(options.split)}
        depths: Sequence[float | None] = (options.depths or DEPTHS) if mode == "needle" else [None]
        check_size(len(self._problems) * len(depths), [self.length])

        self._head = tokens.count(INSTRUCTION)
        self._shots = [] if mode == "zeroshot" else self._fill()
        self._ends = list(accumulate(map(self._size, self._shots)))
        common = self.common_fields(kind)
        self.documents = [
            {
                "id": f"{problem.id}/{self.length}" + ("" if depth is None else f"/{depth}"),
                "length": self.length,
                "depth": depth,
                "cluster": problem.id,
                "question": problem.text,
                "answer": problem.answer,
                **common,
            }
            for problem in self._problems.values()
            for depth in depths
        ]

    @staticmethod
    def outline(options: Options, length: int, kind: str, mode: str) -> list[Outline]:
        size = 0 if mode == "zeroshot" else max((options.length or length) - BUFFER, 0)
        depths = (options.depths or DEPTHS) if mode == "needle" else [100]
        return [Outline(size + 80, int(size * depth / 100)) for depth in depths] * SCORED_PROBLEMS

    @staticmethod
    def score(document: Document, results: Sequence[Any]) -> dict[str, float]:
        return problem_metrics(results[0], document["answer"], document["question"])

    def prompt(self, document: Document) -> str:
        problem = self._problems[document["cluster"]]
        if (spare := self.length - self._needs(problem)) < 0:
            raise self._too_short()
        needle = self._needle(problem)
        room = min(spare, self.length - BUFFER - self._head - self._size(needle))
        shots = self._shots[: bisect_right(self._ends, room)]
        if needle:
            shots.insert(round(len(shots) * document["depth"] / 100), needle)
        return INSTRUCTION + "".join(shots) + posed(problem, self.tokens)

    def _needle(self, problem: Problem) -> str:
        return worked(problem, self.tokens) if self._mode == "needle" else ""

    def _size(self, shot: str) -> int:
        """A shot's tokens as it stands in a prompt: tokenizers treat a text's two ends differently."""
        count = self.tokens.count
        return count(f".\n\n{shot}Problem") - count(".\n\nProblem") if shot else 0

    def _needs(self, problem: Problem) -> int:
        """The length that this problem's prompt and reply take with no other shot."""
        question = self.tokens.count(posed(problem, self.tokens) + SOLUTION)
        kept = self.tokens.template_tokens + NEW_TOKENS
        return self._head + self._size(self._needle(problem)) + question + kept

    def _fill(self) -> list[str]:
        """Whole shots, in order, up to the length less the buffer."""
        shots, room, misses = [], self.length - BUFFER - self._head, 0
        for problem in self._pool.shots:
            shot = worked(problem, self.tokens)
            if (size := self._size(shot)) <= room:
                shots.append(shot)
                room, misses = room - size, 0
            elif (misses := misses + 1) == _PATIENCE:
                break
        if len(shots) == len(self._pool.shots) and (room > 0 or not shots):
            longest = f"Use a length of at most {self.length - room}, or" if shots else "Use"
            raise DopeError(
                f"{self._pool.source} has only {len(shots)} shots, too few to fill {self.length} tokens. "
                f"{longest} a larger data set."
            )
        if not shots:
            raise self._too_short()
        return shots

    def _too_short(self) -> DopeError:
        least = max(map(self._needs, self._problems.values()))
        if self._mode != "zeroshot":
            sizes = (self._size(worked(problem, self.tokens)) for problem in self._pool.shots[:_PATIENCE])
            least = max(least, BUFFER + self._head + min(sizes))
        return too_short(self.length, least, f"every prompt of this task and a reply of {NEW_TOKENS} tokens")
