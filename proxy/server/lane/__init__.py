"""The hit lane: a fast path that answers simple reads without aiohttp."""
