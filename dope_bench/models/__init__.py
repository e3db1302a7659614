"""From settings and a model to a `Method`, and the record of what was run. Imports no lm-eval."""
