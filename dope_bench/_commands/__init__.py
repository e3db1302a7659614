"""The subcommands of `dope-bench`.

Each module has a one-line docstring (its help), `add_arguments(parser)` and `run(args) -> int`,
and keeps heavy imports inside `run` so that `--help` answers at once.
"""
