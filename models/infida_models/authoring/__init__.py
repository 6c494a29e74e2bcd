"""Building a catalog from a user's own models: importing, profiling and quantizing."""
