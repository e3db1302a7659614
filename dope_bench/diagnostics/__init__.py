"""The `inspect` and `doctor` commands."""
