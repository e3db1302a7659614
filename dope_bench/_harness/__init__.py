"""Everything that knows lm-eval: the model, registration and task glue."""
