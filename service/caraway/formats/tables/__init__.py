"""Tables as people save them: CSV, TSV and xlsx. Whatever is ambiguous is refused, never guessed."""
