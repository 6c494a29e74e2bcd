"""Measuring a model's speed and memory on this machine, and remembering the result.

May import `runtime`, `vision` and the catalog.
"""
