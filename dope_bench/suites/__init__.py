"""Suites: methods x tasks from one YAML file, on one loaded model.

`spec` reads the file, `rows` turns its grids into settings, `tasks` builds the prompts, `jobs`
splits the work over shards, and `runner` does it. `estimate` says what it will cost.
"""
