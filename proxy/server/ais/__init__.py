"""AIStore's own API, under `/v1`: a thin adapter over the cache and the jobs."""
