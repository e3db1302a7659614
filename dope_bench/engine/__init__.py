"""Attention over shared prefixes, inside a stock transformers model."""
