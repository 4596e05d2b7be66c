"""Snapshots on disk: named, immutable lists of the objects under some prefixes of a bucket."""
