"""The task classes that the YAML under tasks/ names, and the index of tasks."""
