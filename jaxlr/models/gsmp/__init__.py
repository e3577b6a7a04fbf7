"""Generalised semi-Markov processes, on which all continuous-time families build."""
