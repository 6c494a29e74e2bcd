"""Reading upright frames from a source's address. Only this package reads a camera."""
