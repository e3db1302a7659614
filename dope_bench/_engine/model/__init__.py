"""What a stock transformers model is, and how the engine hooks into it."""
