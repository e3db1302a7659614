"""What a plan will cost, in tokens, memory and time."""
