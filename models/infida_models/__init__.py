"""Models for infida: the catalog, their files, images in and results out."""
