"""A report's files: the page, Markdown, CSV, JSON and pictures."""
