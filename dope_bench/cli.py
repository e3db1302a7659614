"""The `dope-bench` command, for `python -m dope_bench.cli` and for calls from Python."""

from dope_bench._commands.main import main

__all__ = ["main"]

if __name__ == "__main__":
    raise SystemExit(main())
