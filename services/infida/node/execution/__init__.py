"""Running models on this node: the pool, its queues, the two runtimes and model files."""
