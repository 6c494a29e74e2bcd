"""Running a whole network: as local processes, or from generated deployment files.

May import `infida.node` and what that imports, but not `api` or `simulation`.
"""
