"""The bundle, and its verification away from any server."""
