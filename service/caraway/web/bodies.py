"""Reading a request's body, within limits."""

import asyncio
from contextlib import suppress

from starlette.requests import Request
from starlette.types import Message

from caraway.errors import Invalid, TooLarge

SECONDS_BETWEEN_CHUNKS = 30


async def read_body(request: Request, limit: int) -> bytes:
    declared = request.headers.get("content-length", "")
    if declared.isdigit():
        _require_within(int(declared), limit)
    body = bytearray()
    while True:
        message = await _next_chunk(request)
        body += message.get("body", b"")
        _require_within(len(body), limit)
        if not message.get("more_body"):
            return bytes(body)


def _require_within(size: int, limit: int) -> None:
    if size > limit:
        raise TooLarge(f"The body may be at most {limit >> 20} MB.")


async def _next_chunk(request: Request) -> Message:
    with suppress(TimeoutError):
        async with asyncio.timeout(SECONDS_BETWEEN_CHUNKS):
            message = await request.receive()
        if message["type"] == "http.request":
            return message
    raise Invalid.field("body", "stopped arriving before its end")
