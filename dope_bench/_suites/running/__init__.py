"""From a plan's jobs to run files."""
