"""Needle-in-a-haystack prompts."""
