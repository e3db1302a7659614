"""Finding a reply's final answer."""
