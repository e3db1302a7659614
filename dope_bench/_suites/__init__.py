"""Suites: methods x tasks from one YAML file, on one loaded model.

`spec` reads the file into a `suite`, `rows` turns its grids into settings, `tasks` builds the prompts, `jobs`
splits the work over shards, and `runner` does it, with `tuning` and `race` for the grids to tune. `estimate`
says what it will cost. `comparison` makes the suite behind `dope-bench compare`.
"""
