"""A check for your own method, to call from your tests."""

from dope_bench._diagnostics.dense import check_method

__all__ = ["check_method"]
