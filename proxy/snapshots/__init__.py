"""Managing snapshots: creating, comparing, sharing and removing them."""
