"""Errors as RFC 9457 problem documents."""

import json
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from starlette.exceptions import HTTPException

from caraway.errors import Invalid, Refusal

MEDIA_TYPE = "application/problem+json"
HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}


class Fault(BaseModel):
    field: str | None = None
    row: int | None = None
    column: str | None = None
    message: str


class Problem(BaseModel):
    type: str
    title: str
    status: int
    code: str
    detail: str
    errors: list[Fault] = []


def document(status: int, code: str, detail: str, errors: list[dict[str, Any]] | None = None) -> dict[str, Any]:
    body = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status, "code": code, "detail": detail}
    # Python renamed these two phrases in 3.13.
    body["title"] = {413: "Content Too Large", 422: "Unprocessable Content"}.get(status, body["title"])
    return {**body, "errors": errors} if errors else body


def problem(status: int, code: str, detail: str, errors: list[dict[str, Any]] | None = None) -> Response:
    # ASCII, because a refused field name may hold half a surrogate pair, which UTF-8 cannot encode.
    return Response(json.dumps(document(status, code, detail, errors)), status, HEADERS.get(status), MEDIA_TYPE)


async def _refusal(_: Request, refusal: Exception) -> Response:
    assert isinstance(refusal, Refusal)
    return problem(refusal.status, refusal.code, refusal.detail, refusal.errors)


async def _invalid(request: Request, error: Exception) -> Response:
    assert isinstance(error, RequestValidationError)
    # A location starts with "body" or "query".
    return await _refusal(
        request, Invalid.from_pydantic({**fault, "loc": fault["loc"][1:]} for fault in error.errors())
    )


async def _http(_: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    response = problem(error.status_code, HTTPStatus(error.status_code).name.lower(), str(error.detail))
    response.headers.update(error.headers or {})
    return response


def install(app: FastAPI) -> None:
    app.add_exception_handler(Refusal, _refusal)
    app.add_exception_handler(RequestValidationError, _invalid)
    app.add_exception_handler(HTTPException, _http)


def refusals(*kinds: type[Refusal]) -> dict[int | str, dict[str, Any]]:
    """A route's `responses`: one reply for each status, with an example of each code."""
    replies: dict[int | str, dict[str, Any]] = {}
    for status in sorted({kind.status for kind in kinds}):
        group = [kind for kind in kinds if kind.status == status]
        samples = [Invalid.field("id", "is required") if kind is Invalid else kind() for kind in group]
        examples = {
            sample.code: {"value": document(status, sample.code, sample.detail, sample.errors)} for sample in samples
        }
        replies[status] = {
            "description": "\n\n".join(f"`{kind.code}`: {kind.title()}" for kind in group),
            "content": {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}, "examples": examples}},
        }
    return replies
