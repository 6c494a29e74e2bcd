"""What a request asks for, and the answer or the error that it gets. Every part uses these."""
