"""Alembic's scripts, installed as `caraway.migrations`."""
