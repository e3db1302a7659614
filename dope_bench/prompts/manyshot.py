"""Many-shot prompts: worked problems in one order, then the problem to solve."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

from dope_bench.errors import DopeError, unknown
from dope_bench.prompts.documents import Document, Outline, check_size, outlines, shared_fields
from dope_bench.prompts.options import Options, even_depths, too_short
from dope_bench.prompts.problems import SCORED_PROBLEMS, Problem, ProblemSet, load_math, load_synth
from dope_bench.prompts.tokens import Tokens

BUFFER = 2300
NEW_TOKENS = 2048
DEPTHS = even_depths(4)
MODES = ("needle", "skip", "zeroshot")
INSTRUCTION = "Solve each problem, and put its final answer in \\boxed{}.\n\n"
SOLUTION = "\nSolution:"  # the tasks' target_delimiter and gen_prefix

_PATIENCE = 32  # shots in a row that may be too long for the room left before filling stops


def load_problems(kind: str, options: Options) -> ProblemSet:
    if kind not in ("math", "synth"):
        raise unknown("kind of problem", kind, ("math", "synth"))
    return load_math(options.math_dir, options.data_seed) if kind == "math" else load_synth(options.data_seed)


def posed(problem: Problem, tokens: Tokens) -> str:
    """A problem with no solution."""
    return tokens.as_text(f"Problem: {problem.text}")


def worked(problem: Problem, tokens: Tokens) -> str:
    """A problem as a shot."""
    return tokens.as_text(f"Problem: {problem.text}{SOLUTION} {problem.solution}\n\n")


class ManyShotPrompts:
    """All prompts take their shots from the head of one list, so an engine can share them.

    A prompt drops shots from the tail only to make room for its needle or for a long problem.
    """

    def __init__(self, tokens: Tokens, options: Options, length: int, kind: str, mode: str) -> None:
        if mode not in MODES:
            raise unknown("many-shot mode", mode, MODES)
        self._tokens, self._mode = tokens, mode
        self._length = options.length or length
        self._pool = load_problems(kind, options)
        self._problems = {problem.id: problem for problem in self._pool.scored(options.split)}
        depths: Sequence[float | None] = (options.depths or DEPTHS) if mode == "needle" else [None]
        check_size(len(self._problems) * len(depths), [self._length])

        self._head = tokens.count(INSTRUCTION)
        self._shots = [] if mode == "zeroshot" else self._fill()
        self._ends = list(accumulate(map(self._size, self._shots)))
        shared = shared_fields(kind, self._length, tokens, options)
        self.documents = [
            _describe(problem, self._length, depth) | shared
            for problem in self._problems.values()
            for depth in depths
        ]

    @staticmethod
    def outline(options: Options, length: int, kind: str, mode: str) -> list[Outline]:
        shots = 0 if mode == "zeroshot" else (options.length or length) - BUFFER
        return outlines([shots], (options.depths or DEPTHS) if mode == "needle" else [100]) * SCORED_PROBLEMS

    def prompt(self, document: Document) -> str:
        problem = self._problems[document["cluster"]]
        if self._length < self._needs(problem):
            raise self._too_short()
        needle = self._needle(problem)
        room = min(
            self._length - self._needs(problem), self._length - BUFFER - self._head - self._size(needle)
        )
        shots = self._shots[: bisect_right(self._ends, room)]
        if needle:
            shots.insert(round(len(shots) * document["depth"] / 100), needle)
        return INSTRUCTION + "".join(shots) + posed(problem, self._tokens)

    def _needle(self, problem: Problem) -> str:
        return worked(problem, self._tokens) if self._mode == "needle" else ""

    def _size(self, shot: str) -> int:
        """A shot's tokens as it stands in a prompt: tokenizers treat a text's two ends differently."""
        count = self._tokens.count
        return count(f".\n\n{shot}Problem") - count(".\n\nProblem") if shot else 0

    def _needs(self, problem: Problem) -> int:
        """The length that this problem's prompt and reply take with no other shot."""
        question = self._tokens.count(posed(problem, self._tokens) + SOLUTION)
        kept = self._tokens.template_tokens + NEW_TOKENS
        return self._head + self._size(self._needle(problem)) + question + kept

    def _fill(self) -> list[str]:
        """Whole shots, in order, up to the length less the buffer."""
        shots, room, misses = [], self._length - BUFFER - self._head, 0
        for problem in self._pool.shots:
            shot = worked(problem, self._tokens)
            if (size := self._size(shot)) <= room:
                shots.append(shot)
                room, misses = room - size, 0
            elif (misses := misses + 1) == _PATIENCE:
                break
        if len(shots) == len(self._pool.shots) and (room > 0 or not shots):
            longest = f"Use a length of at most {self._length - room}, or" if shots else "Use"
            raise DopeError(
                f"{self._pool.source} has only {len(shots)} shots, too few to fill {self._length} tokens. "
                f"{longest} a larger data set."
            )
        if not shots:
            raise self._too_short()
        return shots

    def _too_short(self) -> DopeError:
        least = max(map(self._needs, self._problems.values()))
        if self._mode != "zeroshot":
            sizes = (self._size(worked(problem, self._tokens)) for problem in self._pool.shots[:_PATIENCE])
            least = max(least, BUFFER + self._head + min(sizes))
        return too_short(self._length, least, f"every prompt of this task and a reply of {NEW_TOKENS} tokens")


def _describe(problem: Problem, length: int, depth: float | None) -> Document:
    return {
        "id": f"{problem.id}/{length}" + ("" if depth is None else f"/{depth}"),
        "length": length,
        "depth": depth,
        "cluster": problem.id,
        "question": problem.text,
        "answer": problem.answer,
    }
