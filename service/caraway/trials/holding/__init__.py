"""How one process holds a trial: its cache, loading, the secrets, and the writer of one request."""
