"""A method inside a model's own `forward`, where the caller, not the engine, chooses the passes."""
