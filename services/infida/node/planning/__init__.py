"""What the node holds in memory: the slot loop, claims, control messages and saved state."""
