"""From a suite to its jobs, with every check that needs no weights."""
