"""The HTTP client, and the frames that it gives a report as."""

from caraway.client.frames import Report
from caraway.client.http import CarawayError, Client

__all__ = ["CarawayError", "Client", "Report"]
