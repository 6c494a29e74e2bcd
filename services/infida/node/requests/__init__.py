"""The life of one request: the door, admission, its attempts, and how it is counted."""
