"""Results in files: the JSON that the commands print, and what `save_result` adds to it."""
