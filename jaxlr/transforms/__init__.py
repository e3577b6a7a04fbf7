"""Equivalent models that are run in place of the user's."""
