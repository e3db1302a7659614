"""Inference for long prompts inside a stock transformers model. docs/architecture.md has the design.

Shapes: N tokens, H query heads, G key-value heads with R = H / G query heads each, and heads of width d.
"""
