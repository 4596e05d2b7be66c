"""The remote stores behind the cache, behind one small protocol."""
