"""How a node is set up: its flags, keys and ports, and where its network comes from."""
