"""What Caraway reads and writes: tables, JSON, and design and scenario files."""
