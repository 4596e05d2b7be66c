"""`warmget demo`: a real S3 server, the proxy, and a story told with both."""
