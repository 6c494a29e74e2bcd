"""Which models a request can reach, what each would cost it, and which one it should take."""
