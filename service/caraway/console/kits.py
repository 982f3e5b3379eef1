"""Kits: the depot's page, a site's, and further kits for a patient."""

import secrets
from collections import Counter
from typing import Any, Literal

from fastapi import Response

from caraway.access.roles import Permission
from caraway.console.routing import Visiting, pages
from caraway.console.visits import Visit
from caraway.errors import Refusal
from caraway.formats.tables.cells import typed_number
from caraway.trials.kits import lists, shipping, stock
from caraway.web import downloads

router = pages()

ALL, SHOWN = 10**6, 200


def _page(visit: Visit, refusal: Refusal | None = None, done: str | None = None) -> Response:
    context, supplying = visit.context, visit.caller.may(Permission.SUPPLY)
    kits = stock.list_kits(context, ALL, 0, blinded=visit.arms_withheld).items
    usable = [kit for kit in kits if kit.status in ("depot", "shipped", "in_stock") and not kit.expiring]
    coming = {kit.code for kit in kits if kit.status == "shipped"}
    at_sites = [kit for kit in kits if kit.status in ("in_stock", "recalled") and kit.shipment]
    return visit.render(
        "kits.html",
        refusal,
        done=done,
        counts=Counter((kit.status, kit.site, kit.arm) for kit in usable),
        with_arms=any(kit.arm for kit in kits),
        shelf=at_sites[:SHOWN] if visit.caller.record.at_a_site else [],
        more=len(at_sites) > SHOWN,
        on_the_way=[each for each in shipping.list_shipments(context, ALL, 0).items if coming & set(each.kits)],
        proposals=shipping.list_proposals(context, ALL, 0).items if supplying else [],
        any_kits=bool(kits),
        list_key=secrets.token_hex(8),
    )


@router.get("/kits")
def kits_page(visit: Visiting) -> Response:
    return _page(visit, done=visit.held("kits")) if visit.design.kits else visit.go_to()


@router.get("/kits.csv")
def kits_file(visit: Visiting, unblinded: bool = False) -> Response:
    return downloads.kits(visit.context, unblinded)


def _codes(visit: Visit) -> list[str]:
    return [code for code in visit.form.get("kits", "").splitlines() if code.strip()]


def _listed(result: lists.Listed) -> str:
    return f"New kits at the depot: {result.imported:,}. Listed already: {result.unchanged:,}."


def _act(visit: Visit, action: str, number: int) -> str:
    context = visit.context
    if action == "upload":
        return _listed(lists.import_list(context, visit.upload[1], lists.ListOptions.parse(visit.fields("dates"))))
    if action == "make":
        counts = {arm: typed_number(text) for arm in visit.design.arms for text in visit.fields(f"kits.{arm}").values()}
        fields: dict[str, Any] = {"kits": counts}
        return _listed(lists.make_list(context, lists.NewList.parse(fields | visit.fields("key", "lot", "expiry"))))
    if action == "ship":
        sent, _ = shipping.ship(context, shipping.NewShipment.parse({"kits": _codes(visit), **visit.fields("site")}))
        return f"Shipment {sent.number} is recorded. Pack these: {', '.join(sent.kits)}."
    if action == "receive":
        damaged = [name.removeprefix("damaged.") for name in visit.form if name.startswith("damaged.")]
        shipping.receive(context, number, shipping.Receipt.parse({"damaged": damaged}))
        return f"Shipment {number} is received."
    fields = {"kits": _codes(visit), "despite_blinding": "despite_blinding" in visit.form}
    request = shipping.NewStatus.parse(fields | visit.fields("status", "lot", "reason"))
    marked = shipping.mark(context, request)
    return f"Kits now marked as {request.status}: {marked.changed + marked.unchanged:,}."


@router.post("/kits")
@router.post("/kits/upload")
def change_kits(
    visit: Visiting, action: Literal["upload", "make", "ship", "receive", "mark"], number: int = 0
) -> Response:
    if not visit.caller.may(Permission.SUPPLY):
        visit.require(Permission.DISPENSE)
    try:
        done = _act(visit, action, number)
    except Refusal as refusal:
        return _page(visit, refusal)
    visit.form.clear()
    return visit.hand_over("kits", done, lambda done: _page(visit, done=done))
