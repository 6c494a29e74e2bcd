"""The slot loop: asking the policy what to hold, control messages, and saved state.

May import `requests`, `execution`, `peers` and `telemetry`.
"""
