"""What the estimators give back, and how it is shown."""
