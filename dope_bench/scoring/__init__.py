"""Scores for replies: word recall for needles, answer checking for MATH. Imports neither torch nor sympy."""

from dope_bench.scoring.math.judge import (
    Gold,
    Verdict,
    gold_answer,
    grade_math,
    judge_math,
    read_gold,
    timeout_count,
)
from dope_bench.scoring.words import exact_match, word_recall

__all__ = [
    "Gold",
    "Verdict",
    "exact_match",
    "gold_answer",
    "grade_math",
    "judge_math",
    "read_gold",
    "timeout_count",
    "word_recall",
]
