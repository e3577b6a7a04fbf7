"""Compiling a plan, running its paths, and reading them."""
