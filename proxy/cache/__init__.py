"""The read path: look up, validate, fill, invalidate. Every door asks here for freshness."""
