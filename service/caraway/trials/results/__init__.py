"""Reports, looks, tests, plans and exports."""
