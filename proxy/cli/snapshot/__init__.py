"""`warmget snapshot`."""
