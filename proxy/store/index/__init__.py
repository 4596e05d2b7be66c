"""Reading and changing the SQLite index."""
