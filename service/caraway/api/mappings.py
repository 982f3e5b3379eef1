"""How to read other systems' files."""

from fastapi import Response
from fastapi.responses import JSONResponse

from caraway import errors
from caraway.api import routing
from caraway.api.routing import PAGE, Limit, Position, Running, Viewing, replies
from caraway.design.fields import Key
from caraway.formats.tables.mappings import Mapping
from caraway.formats.views import Page
from caraway.trials.tables import mappings

router = routing.router("/v1/trials/{trial}/mappings", "Mappings")


@router.put("/{name}", **replies(errors.TrialClosed, status=201, retry=Mapping))
def put_mapping(context: Running, name: Key, mapping: Mapping) -> Response:
    """Store or replace a mapping. An import or a batch of responses then takes `?mapping=NAME`."""
    stored, is_new = mappings.put_mapping(context, name, mapping)
    return JSONResponse(stored, 201 if is_new else 200)


@router.get("", **replies())
def list_mappings(context: Viewing, limit: Limit = PAGE, after: Position = 0) -> Page[mappings.MappingName]:
    """The names of the trial's mappings."""
    return mappings.list_mappings(context, limit, after)


@router.get("/{name}", **replies(errors.MappingNotFound))
def read_mapping(context: Viewing, name: Key) -> Mapping:
    """One mapping. A role that sees no arms does not get their codes."""
    return Mapping.parse(mappings.read_mapping(context, name))
