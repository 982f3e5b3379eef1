"""The use cases, and who may do and see what. Every door comes through here, and each use case commits its own work."""
