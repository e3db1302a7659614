"""A reply's metrics. Tasks call these as they run, and stored replies are scored again with them."""

from dope_bench._scoring.math.judge import judge_math
from dope_bench._scoring.words import exact_match, word_recall


def needle_metrics(reply: str, answer: str) -> dict[str, float]:
    return {"recall": word_recall(reply, answer), "exact_match": float(exact_match(reply, answer))}


def problem_metrics(reply: str, answer: str, problem: str) -> dict[str, float]:
    """A reply that is still thinking has given no answer."""
    thinking = reply.rfind("<think>") > reply.rfind("</think>")
    verdict = judge_math("" if thinking else reply, answer, problem=problem)
    found = {"acc": verdict.correct, "answered": verdict.answered, "timed_out": verdict.timed_out}
    return {name: float(value) for name, value in found.items()}
