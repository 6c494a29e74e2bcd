"""Finding whose key a request shows, and what that caller may do.

`access` decides which check a route needs. This package may import `uploads` and the node.
"""
