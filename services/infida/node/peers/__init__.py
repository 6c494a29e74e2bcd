"""Other nodes: next hops, adverts, forwarding, and the format of all messages."""
