"""How often the 95% interval of each estimator covers the exact answer, on each family of models."""
