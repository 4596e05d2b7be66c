"""Amazon S3, and any store that speaks its API, as an origin."""
