"""A remote AIStore cluster as an origin."""
