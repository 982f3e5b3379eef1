"""A trial's state, by subject. Only the entries change it."""
