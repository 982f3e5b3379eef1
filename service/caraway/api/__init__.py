"""The HTTP API: a thin door onto `caraway.trials`."""
