"""The policies that run on a node, one a module."""
