"""Work on many objects at once, in the background: prefetch, evict and copy."""
