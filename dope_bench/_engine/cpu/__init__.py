"""Faster linear layers on the CPU."""
