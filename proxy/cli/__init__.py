"""The `warmget` command."""
