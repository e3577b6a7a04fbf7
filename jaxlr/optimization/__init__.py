"""Optimise θ: by stochastic approximation, or for a finite chain from its exact gradient."""
