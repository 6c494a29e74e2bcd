"""The request path: admit a request, choose a model, then run it here or forward it.

May import `execution`, `peers` and `telemetry`.
"""
