"""Google Cloud Storage, through its JSON API, with credentials from google-auth."""
