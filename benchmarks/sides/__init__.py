"""What runs in each side's own process."""
