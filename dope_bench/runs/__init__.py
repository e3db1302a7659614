"""The stored run: its format, its readers, and merging."""
