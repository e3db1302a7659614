"""The fast path on a GPU. Each part is checked against the portable path, and gives way to it."""
