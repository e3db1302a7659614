"""Many-shot prompts, and the problems that they draw on."""
