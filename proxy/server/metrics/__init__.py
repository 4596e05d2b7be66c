"""Prometheus metrics, and the address that serves them."""
