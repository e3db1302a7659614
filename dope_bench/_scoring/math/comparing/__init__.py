"""Whether two answers are equal, decided in a worker process."""
