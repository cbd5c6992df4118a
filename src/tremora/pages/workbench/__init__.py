"""The review page: what it shows, what its steps do, and its server."""
