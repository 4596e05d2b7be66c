"""The cache directory's files, and the health of the disk under them."""
