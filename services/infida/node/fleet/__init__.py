"""What each node knows of the others' health, over connections that only go up or sideways.

Summaries travel up: now and then, and often while someone watches. A node that is asked for the
whole network asks the nodes above it for the rest.
"""
