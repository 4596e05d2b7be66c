"""The read-only status page at `/_/`. It is drawn by the server, and runs no script."""
