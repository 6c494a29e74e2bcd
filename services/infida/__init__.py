"""An inference delivery network: a CDN for machine-learning models."""
