"""Getting an object's bytes from the origin, once for all who want them."""
