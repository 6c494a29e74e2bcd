"""Models: the catalog, model files, running them on images, and importing new ones.

May import `infida_base`. The catalog, labels and releases import none of the folders here.
"""
