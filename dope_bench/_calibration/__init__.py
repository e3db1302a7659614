"""Gram matrices, entropy and the choice of heads."""
