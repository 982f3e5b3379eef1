"""Reaching the service: the connection, retries, and telling its replies from a gateway's."""

import ipaddress
import os
import socket
import time
from collections.abc import Iterator
from typing import Any

import httpx

from caraway.client.arguments import Json, as_json

DEFAULT_URL = "http://127.0.0.1:8000"


class CarawayError(Exception):
    """A refusal by the service or, with no `status`, a failure to reach it."""

    def __init__(
        self, detail: str, status: int | None = None, code: str = "unreachable", errors: list[Json] | None = None
    ) -> None:
        super().__init__(detail)
        self.detail = detail
        self.status = status
        self.code = code
        self.errors = errors or []


class Transport:
    """Sends requests under /v1, and raises `CarawayError` for any reply that is not the service's own success."""

    def __init__(self, url: str | None, token: str | None, timeout: float, retries: int) -> None:
        token = (token or os.environ.get("CARAWAY_TOKEN") or "").strip()
        if not (token and token.isascii() and token.isprintable()):
            raise CarawayError("A token is needed: pass one, or set CARAWAY_TOKEN.", code="unauthenticated")
        self._url = url or os.environ.get("CARAWAY_URL") or DEFAULT_URL
        self._retries = retries
        try:
            self._http = httpx.Client(
                base_url=self._url.rstrip("/").removesuffix("/v1"),
                headers={"Authorization": f"Bearer {token}"},
                timeout=timeout,
                # Given a transport, httpx ignores http_proxy. A proxy would see the token, and reach its own loopback.
                transport=httpx.HTTPTransport() if is_this_machine(httpx.URL(self._url).host) else None,
            )
        except httpx.InvalidURL:
            raise CarawayError(f"The address must be a URL such as {DEFAULT_URL}.") from None

    def _send(self, method: str, path: str, *, repeatable: bool = True, **options: Any) -> httpx.Response:
        """A request that is not `repeatable` is sent again only if it never left. Each pause is twice the last."""
        for attempt in range(self._retries + 1):
            pause = min(0.2 * 2**attempt, 5.0)
            try:
                response = self._http.request(method, f"/v1/{path}", **options)
            except httpx.RequestError as error:
                failure = CarawayError(f"No answer from {self._url}: {error}")
                never_left = isinstance(error, httpx.ConnectError | httpx.ConnectTimeout)
                again = (repeatable or never_left) and not isinstance(error, httpx.UnsupportedProtocol)
            else:
                if response.is_success and _is_caraways(response):
                    return response
                failure = _refusal(response)
                again = repeatable and response.status_code in (502, 503, 504)
                retry_after = response.headers.get("retry-after", "")
                if retry_after.isdigit():
                    pause = max(pause, min(int(retry_after), 30))
            if not again or attempt == self._retries:
                break
            time.sleep(pause)
        raise failure

    def _call(self, method: str, path: str, json: Any = None, **options: Any) -> Any:
        return json_of(self._send(method, path, json=as_json(json), **options))

    def _download(self, path: str, media_type: str, **options: Any) -> str:
        response = self._send("GET", path, **options)
        if _media_type(response) != media_type:
            raise _unexpected(response)
        return response.text

    def _items(self, path: str, **params: Any) -> Iterator[Json]:
        """Of every page."""
        params["limit"] = 1000
        while True:
            page = self._call("GET", path, params=params)
            yield from page["items"]
            if page["next"] is None:
                return
            params["after"] = page["next"]


def _refusal(response: httpx.Response) -> CarawayError:
    try:
        problem = response.json()
        return CarawayError(problem["detail"], response.status_code, problem["code"], problem.get("errors"))
    except (ValueError, KeyError, TypeError):
        return _unexpected(response)


def _unexpected(response: httpx.Response) -> CarawayError:
    return CarawayError(
        f"{response.url} answered {response.status_code}, and not as Caraway does. Check the address, and whether a "
        "gateway or a sign-in page stands in the way.",
        response.status_code,
        "unexpected",
    )


def _media_type(response: httpx.Response) -> str:
    return response.headers.get("content-type", "").partition(";")[0].strip().lower()


def _is_caraways(response: httpx.Response) -> bool:
    """The API answers with JSON, a file or nothing. A gateway's own page is none of these, whatever its status."""
    is_file = response.headers.get("content-disposition", "").startswith("attachment")
    return is_file or response.status_code == 204 or _media_type(response) == "application/json"


def json_of(response: httpx.Response) -> Any:
    try:
        return response.json()
    except ValueError:
        raise _unexpected(response) from None


def is_this_machine(host: str) -> bool:
    """0.0.0.0 counts, as `serve` prints the address on which it listens."""
    try:
        address = ipaddress.ip_address(host if ":" in host else socket.inet_aton(host))  # which also reads 127.1
    except (OSError, ValueError):
        return host.rstrip(".").rpartition(".")[2] == "localhost"
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_loopback or address.is_unspecified
