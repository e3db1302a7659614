"""LaTeX, numerals and units, read as text."""
