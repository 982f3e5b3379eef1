"""The link to a REDCap project. It is only a client of the public API, and keeps no state."""
