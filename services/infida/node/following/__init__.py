"""Running on the network that another node has, in place of a file.

May import the rest of the node, apart from `reports`.
"""
