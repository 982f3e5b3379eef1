"""What the service's operator needs."""
