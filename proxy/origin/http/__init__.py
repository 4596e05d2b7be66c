"""A small HTTP/1.1 client on httptools. aiohttp's costs several times as much CPU for a call."""
