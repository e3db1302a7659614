"""One layer's attention: rotating queries and keys, caching them, and the kernels."""
