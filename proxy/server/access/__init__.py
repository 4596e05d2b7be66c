"""Who gets in: signatures, keys, what each may do, and the guard against web pages."""
