"""The commands that start, watch and stop the server's jobs."""
