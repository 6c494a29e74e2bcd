"""Reading labelled images, and measuring a variant's accuracy on them.

May import `runtime`, `vision` and the catalog.
"""
