"""The built-in methods, one paper to a file."""
