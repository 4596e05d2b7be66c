"""Measures warmget beside its peers. Run it as `python -m bench`."""
