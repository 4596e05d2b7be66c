"""Fetching objects before anyone reads them."""
