"""From an image's bytes to a model's input, and from its output to boxes or classes.

May import the catalog. It never runs a model.
"""
