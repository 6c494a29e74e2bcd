"""Measuring, with no labels, how accurate each variant is on the images of one site.

May import `control` and all that it may import.
"""
