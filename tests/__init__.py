"""A regular package, so that one which a dependency installs under this name cannot shadow it."""
