"""Whose code made each operation of a jaxpr, and how to differentiate what a user's code computes."""
