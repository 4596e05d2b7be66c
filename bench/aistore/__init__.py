"""A real AIStore cluster, as the benchmark's peer and for `tests/aistore`."""
