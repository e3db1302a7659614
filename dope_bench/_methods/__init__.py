"""Long-context methods: what one is, ours, and the registry. Importing them does not import torch."""

# In the order in which they are listed to users.
# ruff: noqa: F401, I001
from dope_bench._methods.builtin import frequencies, dca, self_extend, jet_long, rerope, string, lampe
from dope_bench._methods.builtin import denoisers
