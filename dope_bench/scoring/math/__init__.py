"""The MATH scorer: find the answer, read it, compare it."""
