"""Rewrites and settings that make XLA's CPU back end run the simulation loop fast."""
