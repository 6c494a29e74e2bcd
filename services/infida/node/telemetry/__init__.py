"""What a node counts and logs."""
