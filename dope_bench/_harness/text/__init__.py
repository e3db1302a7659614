"""The text around a request: chat templates, thinking, stop strings and how a reply ended."""
