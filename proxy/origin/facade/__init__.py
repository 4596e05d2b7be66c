"""S3's dialect, written once, for clouds that speak another."""
