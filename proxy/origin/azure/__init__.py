"""Azure Blob Storage, through its own asynchronous library."""
