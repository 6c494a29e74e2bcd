"""Converting a float model to INT8.

May import `runtime`, `vision` and the catalog.
"""
