"""What a node counts and logs.

Imports no other folder of `infida.node`.
"""
