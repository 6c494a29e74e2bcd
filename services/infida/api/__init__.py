"""The HTTP faces of a node. Each turns its protocol into the one request path."""
