"""Which runs may be ranked together, and the verdicts on them."""
