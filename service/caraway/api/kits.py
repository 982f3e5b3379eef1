"""Blinded kits."""

from typing import Annotated

from fastapi import Query, Response

from caraway import errors
from caraway.api import routing
from caraway.api.routing import (
    PAGE,
    Dispensing,
    Limit,
    Position,
    Supplying,
    TableBody,
    Unblinding,
    Viewing,
    file_reply,
    replies,
)
from caraway.design.fields import Text
from caraway.formats.views import Page
from caraway.ledger.parts.kits import KitStatus
from caraway.supply.reading import ListOptions
from caraway.trials.conduct.lifecycle import Reason
from caraway.trials.kits import dispensing, lists, marking, shipping, stock
from caraway.trials.patients import unblinding
from caraway.web import downloads
from caraway.web.lanes import emergency, long_work

router = routing.router("/v1/trials/{trial}", "Kits")

CHANGING = (errors.NoKits, errors.KitConflict, errors.TrialClosed)
EXAMPLE = "code,arm,lot,expiry\nK7M-4QXB,control,L1,2099-06-30\nB2W-9HTD,treatment,L1,2099-06-30\n"


@router.post("/kits", **replies(*CHANGING, status=201, retry=lists.Listed), openapi_extra=routing.table_body(EXAMPLE))
@long_work
def import_kits(context: Supplying, options: Annotated[ListOptions, Query()], table: TableBody) -> Response:
    """Bring in a kit list, all or nothing. One whose codes, lots or expiry dates give the arms away is refused."""
    listed = lists.import_list(context, table, options)
    return routing.stored(listed, listed.imported > 0 and not listed.dry_run)


@router.post("/kit-lists", **replies(*CHANGING, status=201, retry=lists.Listed))
@long_work
def make_kits(context: Supplying, body: lists.NewList) -> Response:
    """Make kits with random codes. `kits.csv?unblinded=true` is then the packer's list."""
    listed = lists.make_list(context, body)
    return routing.stored(listed, listed.imported > 0)


@router.get("/kits", **replies(errors.NoKits))
@long_work
def list_kits(
    context: Viewing, limit: Limit = PAGE, after: Position = 0, status: KitStatus | None = None
) -> Page[stock.KitView]:
    """In the order of their codes. A role at a site gets that site's, and only unblinded roles get arms.

    A monitor or a manager gets none until the trial is closed.
    """
    return stock.list_kits(context, limit, after, status)


@router.get("/kits.csv", **file_reply(downloads.CSV, errors.NoKits))
@long_work
def export_kits(context: Viewing, unblinded: bool = False) -> Response:
    """What became of every kit."""
    return downloads.kits(context, unblinded)


@router.get("/resupply", **replies(errors.NoKits))
@long_work
def list_proposals(context: Supplying, limit: Limit = PAGE, after: Position = 0) -> Page[shipping.ProposalView]:
    """The shipments that are due, with sites that have run out first."""
    return shipping.list_proposals(context, limit, after)


@router.post("/shipments", **replies(*CHANGING, status=201, retry=shipping.ShipmentView))
def ship(context: Supplying, body: shipping.NewShipment) -> Response:
    """Send kits from the depot to a site. The same kits to the same site again get 200 and the same number."""
    return routing.stored(*shipping.ship(context, body))


@router.get("/shipments", **replies(errors.NoKits))
def list_shipments(context: Viewing, limit: Limit = PAGE, after: Position = 0) -> Page[shipping.ShipmentView]:
    """Oldest first. A role at a site gets that site's."""
    return shipping.list_shipments(context, limit, after)


@router.post("/shipments/{number}/receipt", **replies(errors.NoKits, errors.KitConflict, errors.ShipmentNotFound))
def receive_shipment(context: Dispensing, number: int, body: shipping.Receipt) -> shipping.ShipmentView:
    """Record that a shipment has come. Only then can its kits be handed out."""
    return shipping.receive(context, number, body)


@router.post("/kit-statuses", **replies(errors.NoKits))
def mark_kits(context: Viewing, body: marking.NewStatus) -> marking.Marked:
    """Mark kits as damaged, lost, recalled or returned, for good. It is for supply, and a dispenser at their site."""
    return marking.mark(context, body)


@router.post(
    "/patients/{id:path}/kits",
    **replies(
        *CHANGING,
        errors.PatientNotFound,
        errors.OutOfStock,
        errors.StockUnchecked,
        errors.KeyConflict,
        errors.KitNotFound,
        errors.KeyUnavailable,
        status=201,
        retry=dispensing.Dispensed,
    ),
)
def dispense(context: Dispensing, id: Text, body: dispensing.NewKit) -> Response:
    """A replacement or a repeat kit, of the patient's own arm."""
    return routing.stored(*dispensing.dispense(context, id, body))


@router.post("/kits/{code:path}/unblinding", **replies(errors.NoKits, errors.KitNotFound, errors.KitConflict))
@emergency
def unblind_kit(context: Unblinding, code: Text, body: Reason) -> unblinding.Unblinding:
    """In an emergency, reveal the arm of the one patient who was given this kit."""
    return unblinding.unblind(context, None, body, code)
