"""The host side of a run: pilots, chunks, workers and progress."""
