"""Estimators, their validity, and the functions that users call."""
