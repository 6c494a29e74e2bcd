"""Measuring, with no labels, how accurate each variant is on the images of one site."""
