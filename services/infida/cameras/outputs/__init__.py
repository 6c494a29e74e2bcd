"""The outputs on this machine: printed lines, the terminal's display, videos and pictures."""
