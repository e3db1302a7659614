"""All that knows lm-eval: the `dope` model, the task classes, and its evaluator for suites."""
