"""Tables, transactions and locks, on SQLite and PostgreSQL."""
