"""Each bucket's origin, properties and counts."""
