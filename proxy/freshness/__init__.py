"""Is a cached copy still the origin's object? Pure rules: no I/O and no clock."""
