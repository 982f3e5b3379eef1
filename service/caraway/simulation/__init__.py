"""Planning, simulating and re-randomising trials, on the randomiser that the service itself runs."""
