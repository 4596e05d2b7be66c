"""HTTP: the S3 routes, the control routes and the hit lane in front of them."""
