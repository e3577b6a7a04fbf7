"""What makes XLA's CPU back end run the loop fast."""
