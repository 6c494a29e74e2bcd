"""What happens in front of one camera: changes, objects, zones and lines.

This package reads no clock and does no I/O.
"""
