"""The fast HTTP client of nodes and the load generator, and what every client needs.

May import the top of `infida_base`.
"""
