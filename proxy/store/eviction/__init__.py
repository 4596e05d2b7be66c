"""Which objects enter a full cache, and which may not leave it."""
