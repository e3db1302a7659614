"""A reply's metrics. Tasks call these as they run, and stored replies are scored again with them."""

from dope_bench.scoring.math.judge import judge_math
from dope_bench.scoring.words import exact_match, without_articles, word_f1, word_recall, words


def needle_metrics(reply: str, answer: str) -> dict[str, float]:
    return {"recall": word_recall(reply, answer), "exact_match": float(exact_match(reply, answer))}


def question_metrics(reply: str, answers: str) -> dict[str, float]:
    """Each metric against the best for it of `answers`, which stand one on a line."""
    said = _first_statement(reply)
    pairs = [(without_articles(said, one), without_articles(one, one)) for one in answers.split("\n")]
    each = [needle_metrics(*pair) | {"f1": word_f1(*pair)} for pair in pairs]
    return {name: max(found[name] for found in each) for name in ("recall", "f1", "exact_match")}


def _first_statement(reply: str) -> str:
    """The reply's first line, and the next for as long as one has no words or ends in a colon."""
    lines = reply.split("\n")
    ends = (
        n for n, line in enumerate(lines, 1) if words(line) and not line.rstrip(" *\r").endswith((":", "："))
    )
    return "\n".join(lines[: next(ends, None)])


def problem_metrics(reply: str, answer: str, problem: str) -> dict[str, float]:
    """A reply that is still thinking has given no answer."""
    thinking = reply.rfind("<think>") > reply.rfind("</think>")
    verdict = judge_math("" if thinking else reply, answer, problem=problem)
    found = {"acc": verdict.correct, "answered": verdict.answered, "timed_out": verdict.timed_out}
    return {name: float(value) for name, value in found.items()}
