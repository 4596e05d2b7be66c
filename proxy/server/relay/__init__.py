"""Passing on to the origin whatever the cache does not answer: writes, listings and the rest."""
