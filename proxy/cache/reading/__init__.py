"""One read's bytes, from stored blocks and from downloads."""
