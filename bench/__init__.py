"""Measures warmget beside its peers. Run it as `python -m bench`."""

import sys
from pathlib import Path

# The client is a package of its own, and what is measured is the one in this checkout.
sys.path.insert(0, str(Path(__file__).parent.parent / "client"))
