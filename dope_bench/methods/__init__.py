"""Long-context methods: what one is, ours, and the registry. Importing them does not import torch."""

# In the order in which they are listed to users.
# ruff: noqa: F401, I001
from dope_bench.methods import frequencies, far_keys, dope
