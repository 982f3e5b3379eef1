"""What the API and the console share as HTTP doors: bounded bodies, request logs and metrics."""
