"""A node's HTTP interface. Every request passes `gateway`, whichever way it comes in.

May import `infida.node` and what that imports.
"""
