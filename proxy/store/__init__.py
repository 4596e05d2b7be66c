"""The cache directory: its index, its block files and the choice of what to evict."""
