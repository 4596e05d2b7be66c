"""A prefetch that keeps a window ahead of the readers of a known order."""
