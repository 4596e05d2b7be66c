"""Records that let a hit on a small object do without a query."""
