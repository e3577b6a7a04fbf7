"""Probability laws: what a draw can come from."""
