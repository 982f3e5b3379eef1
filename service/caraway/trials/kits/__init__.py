"""The use cases of blinded kits."""
