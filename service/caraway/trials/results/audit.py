"""Reading the ledger and the access log."""

from contextlib import suppress
from functools import cache
from typing import Any

from caraway.access.log import WHOLE_SERVICE
from caraway.access.roles import Caller, Permission
from caraway.formats.views import Page, View
from caraway.ledger.fits import is_abridged
from caraway.store.chains import ACCESS_LOG, LEDGER, Chain
from caraway.trials.conduct.designs import current_design
from caraway.trials.service import Context, Service


class EntryView(View):
    trial: str
    position: int
    kind: str
    actor: str
    time: str
    body: dict[str, Any]
    salt: str
    previous: str
    hash: str
    whole_fit: list[dict[str, Any]] | None = None
    """Only if the body's `fit` is abridged: that fit with every model written out. The hash does not cover it."""


def read_ledger(context: Context, limit: int, after: int, whole_fits: bool = False) -> Page[EntryView]:
    current_design(context, Permission.ANALYSE)
    page = _page(context.service, LEDGER, context.trial, limit, after)
    if whole_fits:
        _add_whole_fits(context, page.items)
    context.record_read("ledger", after=after, count=len(page.items))
    return page


def read_access_log(context: Context, limit: int, after: int) -> Page[EntryView]:
    current_design(context, Permission.ANALYSE)
    return _page(context.service, ACCESS_LOG, context.trial, limit, after)


def read_service_log(service: Service, caller: Caller, limit: int, after: int) -> Page[EntryView]:
    """Changes to the tokens that belong to no trial."""
    caller.require(Permission.MANAGE, WHOLE_SERVICE)
    return _page(service, ACCESS_LOG, WHOLE_SERVICE, limit, after)


def _page(service: Service, chain: Chain, scope: str, limit: int, after: int) -> Page[EntryView]:
    with service.database.connect() as connection:
        end = chain.head(connection, scope)[0]
        entries = list(chain.read(connection, scope, after + 1, min(after + limit, end)))
    items = [EntryView(**entry.to_json()) for entry in entries]
    return Page(items=items, next=str(after + limit) if after + limit < end else None)


def _add_whole_fits(context: Context, items: list[EntryView]) -> None:
    on_page = {item.position: item.body for item in items}

    @cache
    def body_at(position: int) -> dict[str, Any]:
        if position in on_page:
            return on_page[position]
        with context.service.database.connect() as connection:
            entry = LEDGER.at(connection, context.trial, position)
        return entry.to_json()["body"] if entry else {}

    for item in items:
        # A damaged ledger is still shown, though what it refers to may be gone.
        with suppress(LookupError, TypeError):
            if is_abridged(fit := item.body.get("fit") or []):
                item.whole_fit = [
                    body_at(model)["fit"][group] if isinstance(model, int) else model for group, model in enumerate(fit)
                ]
