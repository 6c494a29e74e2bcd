"""Sockets and bytes: uvicorn, connections, TLS and the fast path. It decides nothing else.

May import all the rest of `infida.api`.
"""
