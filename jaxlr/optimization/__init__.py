"""Optimise θ by stochastic approximation."""
