"""Bounds on what a client may send, each well above real use."""

MAX_HEADER_BYTES = 2**14  # a request's target, or any one of its headers
MAX_HEADERS = 128
