"""Whose key a request shows, and what that caller may do. `access` asks, by the route.

May import `uploads` and the node.
"""
