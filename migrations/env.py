"""Runs inside the locked transaction that `caraway.store.migrate` opens."""

from alembic import context

from caraway.store.schema import metadata

context.configure(connection=context.config.attributes["connection"], target_metadata=metadata)
context.run_migrations()
