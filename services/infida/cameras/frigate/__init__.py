"""`infida frigate`: a detector that Frigate calls over ZeroMQ."""
