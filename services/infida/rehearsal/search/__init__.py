"""The search for faults: draw a case from a seed, rehearse it, and check what must always hold."""
