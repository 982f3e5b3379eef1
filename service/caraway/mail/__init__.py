"""Mail: queued with its cause, and sent apart from it."""
