"""Haystack, needle and many-shot prompt builders. No torch."""
