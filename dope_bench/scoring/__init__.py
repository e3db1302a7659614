"""Scores for replies: word recall for needles, answer checking for MATH. Imports neither torch nor sympy."""
