"""What every route under /v1 shares: a token, a bounded body, and its list of refusals."""

from collections.abc import Callable
from dataclasses import dataclass
from inspect import signature
from typing import Annotated, Any, get_args

from fastapi import APIRouter, Depends, Query, Request, Response
from pydantic import BaseModel, TypeAdapter, ValidationError

from caraway import errors
from caraway.access import tokens
from caraway.access.roles import Caller, Permission
from caraway.api.problems import refusals
from caraway.design.fields import Key
from caraway.design.trial import trial_key
from caraway.formats import jsontext
from caraway.formats.tables.sheets import MAX_TABLE_BYTES
from caraway.trials.service import Context, Service
from caraway.web.bodies import read_body
from caraway.web.lanes import Endpoint, Handler, LanedRoute, briefly, ordinarily

BYTES = "application/octet-stream"
ALWAYS = (errors.Unauthenticated, errors.Forbidden, errors.TooLarge, errors.Invalid, errors.Unavailable)

_KEY = TypeAdapter(Key)


class ParsedRequest(Request):
    """Hands FastAPI a body that has passed our limits."""

    raw: bytes
    parsed: Any

    async def body(self) -> bytes:
        return self.raw

    async def json(self) -> Any:
        return self.parsed


class GuardedRoute(LanedRoute):
    """Reads no byte of the body for a token that has not been accepted."""

    def guarded(self, handle: Handler) -> Handler:
        takes_json = self.body_field is not None
        short_cut: ShortCut | None = getattr(self.endpoint, "short_cut", None)

        async def guarded(request: Request) -> Response:
            if short_cut and tokens.was_accepted(request.app.state.service, bearer_hash(request)):
                return await short_cut.take(request, otherwise=handle)
            await _authenticate(request)
            return await handle(await _with_json(request) if takes_json else request)

        return guarded


class ShortCut:
    """Checks the token and calls the endpoint in one trip to a thread, and without FastAPI's search for arguments."""

    def __init__(self, endpoint: Callable[[Context, Any], Response]) -> None:
        context, body = signature(endpoint).parameters.values()
        _, depends = get_args(context.annotation)
        self._at_trial: AtTrial = depends.dependency
        self._model: type[BaseModel] = body.annotation
        self._endpoint = endpoint

    async def take(self, request: Request, otherwise: Handler) -> Response:
        """A request that is not valid is refused in the usual way, and so only once the token has been checked."""
        try:
            request = await _with_json(request)
        except errors.Refusal:
            await _authenticate(request)
            raise
        try:
            trial = _KEY.validate_python(request.path_params["trial"])
            body = self._model.model_validate(await request.json())
        except ValidationError:
            await _authenticate(request)
            return await otherwise(request)
        service = request.app.state.service
        return await ordinarily(self._call, service, bearer_hash(request), trial, body)

    def _call(self, service: Service, token_hash: str, trial: str, body: BaseModel) -> Response:
        caller = tokens.authenticate(service, token_hash)
        return self._endpoint(self._at_trial.admit(service, caller, trial), body)


def busy(endpoint: Endpoint) -> Endpoint:
    """Gives a route a `ShortCut`, and goes below its own decorator.

    The endpoint is in the ordinary lane, takes only a context and a body, and returns a Response.
    """
    vars(endpoint)["short_cut"] = ShortCut(endpoint)
    return endpoint


def bearer_hash(request: Request) -> str:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not token.strip():
        raise errors.Unauthenticated
    return tokens.digest(token.strip())


async def _authenticate(request: Request) -> None:
    service = request.app.state.service
    token_hash = bearer_hash(request)
    is_admin = tokens.is_admin_token(service, token_hash)
    request.scope["caller"] = tokens.ADMIN if is_admin else await briefly(tokens.authenticate, service, token_hash)


async def _with_json(request: Request) -> Request:
    raw = await read_body(request, jsontext.MAX_JSON_BYTES)
    # curl labels JSON as a form unless told otherwise, and a bearer token cannot be forged across sites.
    headers = [pair for pair in request.scope["headers"] if pair[0] != b"content-type"]
    request.scope["headers"] = [*headers, (b"content-type", b"application/json")]
    parsed = ParsedRequest(request.scope)
    parsed.raw = raw
    parsed.parsed = jsontext.parse(raw) if raw else None
    return parsed


def router(prefix: str, tag: str) -> APIRouter:
    return APIRouter(prefix=prefix, tags=[tag], route_class=GuardedRoute)


def replies(*kinds: type[errors.Refusal], status: int = 200, retry: type | None = None) -> dict[str, Any]:
    """A route's options. `retry` is the model of a route that answers through `stored`."""
    responses = refusals(*ALWAYS, errors.TrialNotFound, errors.UnknownFormat, errors.LedgerDamaged, *kinds)
    if retry:
        responses[200] = {"model": retry, "description": "Nothing new was stored: a retry, or a dry run."}
        responses[status] = {"model": retry}
    return {"status_code": status, "responses": responses, "response_model_exclude_unset": True}


def file_reply(media_type: str, *refusals: type[errors.Refusal]) -> dict[str, Any]:
    options = replies(*refusals)
    content = {media_type: {"schema": {"type": "string"}}}
    if not media_type.startswith("text/"):
        # Generated clients leave out a reply whose only media type they do not know.
        content[BYTES] = {"schema": {"type": "string", "format": "binary"}}
    options["responses"][200] = {"content": content}
    return {**options, "response_class": Response}


def stored(view: BaseModel, is_new: bool) -> Response:
    """201, or 200 if nothing new was stored. It also spares the busiest routes FastAPI's second trip to a thread."""
    return Response(view.model_dump_json(exclude_unset=True), 201 if is_new else 200, media_type="application/json")


@dataclass(frozen=True)
class AtTrial:
    """The dependency of a route under a trial."""

    permission: Permission

    def admit(self, service: Service, caller: Caller, trial: str) -> Context:
        caller.require(self.permission, trial.strip().lower())
        return Context(service, caller, trial_key(trial))

    async def __call__(self, request: Request, trial: Key) -> Context:
        return self.admit(request.app.state.service, request.scope["caller"], trial)


def _at_trial(permission: Permission) -> Any:
    return Depends(AtTrial(permission))


def _at_service(permission: Permission) -> Any:
    async def visitor(request: Request) -> tuple[Service, Caller]:
        request.scope["caller"].require(permission)
        return request.app.state.service, request.scope["caller"]

    return Depends(visitor)


async def _table(request: Request) -> bytes:
    return await read_body(request, MAX_TABLE_BYTES)


Viewing = Annotated[Context, _at_trial(Permission.VIEW)]
Treating = Annotated[Context, _at_trial(Permission.TREAT)]
Analysing = Annotated[Context, _at_trial(Permission.ANALYSE)]
Managing = Annotated[Context, _at_trial(Permission.MANAGE)]
Unblinding = Annotated[Context, _at_trial(Permission.UNBLIND)]
Dispensing = Annotated[Context, _at_trial(Permission.DISPENSE)]
Supplying = Annotated[Context, _at_trial(Permission.SUPPLY)]
Overseeing = Annotated[Context, _at_trial(Permission.OVERSEE)]
Running = Annotated[Context, _at_trial(Permission.RUN)]
Anyone = Annotated[tuple[Service, Caller], _at_service(Permission.VIEW)]
Analyst = Annotated[tuple[Service, Caller], _at_service(Permission.ANALYSE)]
Manager = Annotated[tuple[Service, Caller], _at_service(Permission.RUN)]
Administrator = Annotated[tuple[Service, Caller], _at_service(Permission.MANAGE)]

Limit = Annotated[int, Query(ge=1, le=100_000, description="The most items on a page.")]
Cursor = Annotated[str | None, Query(max_length=1000, description="The `next` of the page before.")]
Position = Annotated[int, Query(ge=0, le=2_000_000_000, description="The `next` of the page before, or any position.")]
PAGE = 100

TableBody = Annotated[bytes, Depends(_table)]


def table_body(example: str) -> dict[str, Any]:
    """A table's kind is told from its bytes. Generated clients can send a file only under this one media type."""
    content = {BYTES: {"schema": {"type": "string", "format": "binary"}, "example": example}}
    description = "A CSV file or an Excel workbook. Any `Content-Type` will do, such as `text/csv`."
    return {"requestBody": {"required": True, "description": description, "content": content}}
