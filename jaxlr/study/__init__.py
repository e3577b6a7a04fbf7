"""Study files: their schema, their expressions, and the problems they describe."""
