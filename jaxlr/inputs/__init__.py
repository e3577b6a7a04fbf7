"""Data files, and the laws and parameters fitted to them."""
