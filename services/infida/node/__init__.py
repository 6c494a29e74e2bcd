"""One live node: its models, its neighbours, the request path and the slot loop."""
