"""The trained estimate."""
