"""A bucket as a snapshot shows it."""
