"""`warmget get`: objects, through the S3 routes, to local files."""
