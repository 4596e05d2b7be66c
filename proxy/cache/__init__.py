"""The read path: look up, validate, fill, invalidate. Every API gets its freshness here."""
