"""Model families. Each only builds a step function."""
