"""Demand for the simulator and the load generator: generated, or read from a recording.

May import the top of `infida_base`.
"""
