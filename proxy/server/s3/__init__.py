"""S3's reads: what a request asks for, and the reply that it gets."""
