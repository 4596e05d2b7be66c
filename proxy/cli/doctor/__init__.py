"""`warmget doctor`: what would stop or hamper a server, and how to mend it."""
