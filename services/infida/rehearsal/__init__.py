"""Rehearsals: the real nodes, many to a process, on a virtual clock and in-memory links.

Only the clock, the connections, the devices and the disk are replaced. May import `api`, `node`
and `infida_loadgen`.
"""
