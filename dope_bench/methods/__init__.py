"""Long-context methods: the classes to extend, the built-in ones, and their settings."""

# Importing a module registers its methods, in the order in which users see them. None may import torch.
from dope_bench.methods import frequencies, far_keys, dope  # noqa: F401, I001
