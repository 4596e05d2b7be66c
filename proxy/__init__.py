"""warmget: a caching S3 proxy that validates against its origin."""

from proxy import aliases

aliases.install()
