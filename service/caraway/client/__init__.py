"""The HTTP client, and the frames that it gives a report as."""

from caraway.client.frames import Report
from caraway.client.http import Client
from caraway.client.transport import CarawayError

__all__ = ["CarawayError", "Client", "Report"]
