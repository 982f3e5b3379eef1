"""Setting a trial up and running it: its design, status, sites, history and mail."""
