"""What the index holds: its tables, its entries and the write fence."""
