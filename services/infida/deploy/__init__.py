"""Running a whole network: as local processes, or from generated deployment files."""
