"""Reading a request's body, within limits."""

import asyncio

from starlette.requests import ClientDisconnect, Request

from caraway.errors import Invalid, TooLarge

SECONDS_BETWEEN_CHUNKS = 30


async def read_body(request: Request, limit: int) -> bytes:
    too_large = TooLarge(f"The body may be at most {limit >> 20} MB.")
    declared = request.headers.get("content-length", "")
    if declared.isdigit() and int(declared) > limit:
        raise too_large
    body = bytearray()
    chunks = request.stream()
    try:
        while len(body) <= limit:
            async with asyncio.timeout(SECONDS_BETWEEN_CHUNKS):
                body += await anext(chunks)
    except StopAsyncIteration:
        return bytes(body)
    except (TimeoutError, ClientDisconnect):
        raise Invalid.field("body", "stopped arriving before its end") from None
    raise too_large
