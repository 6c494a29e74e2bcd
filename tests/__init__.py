"""A regular package, or else the one that deepstack-python installs under this name would win."""
