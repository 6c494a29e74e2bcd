"""When work runs: timers on the event loop, and the order in which tasks take turns."""
