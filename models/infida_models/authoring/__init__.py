"""Adding a user's own models to a catalog: importing, measuring and quantizing them.

May import all the rest of `infida_models`.
"""
