"""Long-context methods: what one is, ours, and the registry. Importing them does not import torch."""

# In the order in which they are listed to users.
# isort: off
from dope_bench._methods.builtin import frequencies, dca, self_extend, jet_long, rerope, string, denoisers  # noqa: F401
