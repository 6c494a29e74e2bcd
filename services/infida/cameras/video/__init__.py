"""From a source's address to upright frames. Only this package reads a camera."""
