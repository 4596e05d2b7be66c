"""What workers share in memory: counters of change, locks and small tables."""
