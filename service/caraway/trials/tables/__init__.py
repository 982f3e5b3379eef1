"""The use cases that take a table of patients or responses."""
