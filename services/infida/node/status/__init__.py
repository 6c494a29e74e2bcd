"""What a node reports of itself, and what it knows of the other nodes' health.

Connections only go up or sideways. So summaries travel up: now and then, and often while someone
watches. A node that is asked for the whole network asks the nodes above it for the rest.
"""
