"""Frequencies, positions and denoisers, as pure tensor functions."""
