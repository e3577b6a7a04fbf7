"""Short runs, on paths of their own, that tune the main run or test what it assumes."""
