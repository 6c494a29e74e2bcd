"""Traffic for infida: popularity profiles, an open-loop sender and its report."""
