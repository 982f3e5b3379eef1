"""Comparing arms, and the boundaries for doing so more than once."""
