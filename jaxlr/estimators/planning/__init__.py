"""What is asked for, and which methods are valid for it."""
