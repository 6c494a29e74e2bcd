"""Running models on this node: the pool, its queues, the two runtimes and model files.

May import `peers` (to fetch model files) and `telemetry`.
"""
