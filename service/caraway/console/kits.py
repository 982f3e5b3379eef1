"""Kits: the depot's page, and a site's."""

import secrets
from typing import Any, Literal

from fastapi import Response

from caraway.access.roles import Permission
from caraway.console import table_advice
from caraway.console.routing import Visiting, pages
from caraway.console.visits import Visit
from caraway.errors import Refusal
from caraway.formats.tables.cells import typed_count
from caraway.supply.headings import COLUMNS
from caraway.supply.reading import ListOptions
from caraway.trials.kits import lists, marking, shipping, stock
from caraway.web import downloads
from caraway.web.lanes import long_work

router = pages()

ALL = 10**6
SHOWN = 200
READING_OPTIONS = ("dates", "sheet", "encoding", "ids")


def _reading_options(visit: Visit) -> dict[str, Any]:
    return visit.fields(*READING_OPTIONS) | visit.fields_under("heading", *COLUMNS)


def _page(
    visit: Visit,
    refusal: Refusal | None = None,
    done: dict[str, Any] | None = None,
    checked: lists.Listed | None = None,
) -> Response:
    context = visit.context
    with_arms = visit.caller.sees_kit_arms and not visit.arms_withheld
    counts = stock.usable_counts(context, with_arms)
    shelf = stock.shelf_and_recalls(context) if visit.caller.record.at_a_site else []
    return visit.render(
        "kits.html",
        refusal,
        done=done,
        checked=checked,
        mappings=lists.mapping_names(context) if visit.caller.may(Permission.SUPPLY) else [],
        has_reading_options=bool(_reading_options(visit)),
        counts=counts,
        with_arms=with_arms,
        shelf=shelf[:SHOWN],
        more=len(shelf) > SHOWN,
        on_the_way=shipping.shipments_on_the_way(context),
        proposals=shipping.list_proposals(context, ALL, 0).items if visit.caller.may(Permission.SUPPLY) else [],
        overlooked=stock.overlooked_lots(context) if visit.caller.may(Permission.SUPPLY) else [],
        any_kits=counts.total() > 0,
        list_key=secrets.token_hex(8),
    )


@router.get("/kits")
def kits_page(visit: Visiting) -> Response:
    return _page(visit, done=visit.held("kits")) if visit.design.kits else visit.go_to()


@router.get("/kits.csv")
@long_work
def kits_file(visit: Visiting, unblinded: bool = False) -> Response:
    return downloads.kits(visit.context, unblinded)


def _codes(visit: Visit) -> list[str]:
    return [code for code in visit.form.get("kits", "").splitlines() if code.strip()]


def _listed(result: lists.Listed) -> str:
    text = f"New kits at the depot: {result.imported:,}. Listed already: {result.unchanged:,}."
    if result.recalled:
        text += f" {result.recalled:,} of the new ones are of a recalled lot, and so are recalled too."
    return text


def _read_list(visit: Visit) -> lists.Listed:
    options = visit.fields("mapping") | _reading_options(visit) | {"dry_run": "dry_run" in visit.form}
    return lists.import_list(
        visit.context, visit.upload[1], ListOptions.parse(options), with_arms=not visit.arms_withheld
    )


def _act(visit: Visit, action: str, number: int) -> str:
    context = visit.context
    if action == "upload":
        return _listed(_read_list(visit))
    if action == "make":
        counts = {arm: typed_count(text) for arm, text in visit.fields_under("kits", *visit.design.arms).items()}
        fields: dict[str, Any] = {"kits": counts}
        return _listed(lists.make_list(context, lists.NewList.parse(fields | visit.fields("key", "lot", "expiry"))))
    if action == "ship":
        parcel = shipping.NewShipment.parse({"kits": _codes(visit), **visit.fields("site")})
        sent, is_new = shipping.ship(context, parcel)
        if not is_new:
            return f"Those kits went in shipment {sent.number}: {', '.join(sent.kits)}."
        return f"Shipment {sent.number} is recorded. Pack these: {', '.join(sent.kits)}."
    damaged = [name.removeprefix("damaged.") for name in visit.form if name.startswith("damaged.")]
    parcel_now = shipping.receive(context, number, shipping.Receipt.parse({"damaged": damaged}))
    unusable = ", ".join(f"{code} ({ending})" for code, ending in parcel_now.unusable.items())
    return f"Shipment {number} is received." + (f" Keep these off the shelf: {unusable}." if unusable else "")


def _mark(visit: Visit) -> dict[str, Any]:
    fields = {"kits": _codes(visit), "despite_blinding": "despite_blinding" in visit.form}
    request = marking.NewStatus.parse(fields | visit.fields("status", "lot", "reason"))
    marked = marking.mark(visit.context, request)
    text = f"Kits newly marked as {request.status}: {marked.changed:,}. Marked so already: {marked.unchanged:,}."
    return {"text": text, "ledger_hash": marked.ledger_hash, "receipt": marked.receipt}


@router.post("/kits/upload")
@long_work
def upload_kits(visit: Visiting) -> Response:
    return _change(visit, "upload", 0)


@router.post("/kits")
def change_kits(visit: Visiting, action: Literal["make", "ship", "receive", "mark"], number: int = 0) -> Response:
    return _change(visit, action, number)


def _change(visit: Visit, action: str, number: int) -> Response:
    if not visit.caller.may(Permission.SUPPLY):
        visit.require(Permission.DISPENSE)
    try:
        if action == "upload" and "dry_run" in visit.form:
            return _page(visit, checked=_read_list(visit))
        done = _mark(visit) if action == "mark" else {"text": _act(visit, action, number)}
    except Refusal as refusal:
        if action == "upload":
            refusal = table_advice.on_upload_page(refusal, may_build_mappings=False)
        return _page(visit, refusal)
    if not visit.context.has_stored:
        done["text"] = f"Nothing was changed. {done['text']}"
    visit.form.clear()
    return visit.hand_over("kits", done, lambda done: _page(visit, done=done))
