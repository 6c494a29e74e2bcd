"""One live node. `node.py` connects its parts, and has its start, reload and stop.

May import `placement`, `network` and `infida_models`. Each folder here imports only those after it:
`control`, `requests`, `execution`, `peers`, `telemetry`.
"""
