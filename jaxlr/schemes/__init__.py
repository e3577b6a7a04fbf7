"""How paths are laid out, and how their sums become an estimate."""
