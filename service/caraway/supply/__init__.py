"""Blinded kits: what gives a list away, and when a site is resupplied. It does no I/O."""
