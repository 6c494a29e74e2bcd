"""What happens in front of one camera: changes, objects, zones and lines. No clock and no I/O."""
