"""Figures. matplotlib is an extra, and is imported only when one is made."""
