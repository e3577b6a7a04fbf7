"""Generalised semi-Markov processes (GSMPs), on which all continuous-time models build."""
