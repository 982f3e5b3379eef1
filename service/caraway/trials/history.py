"""Who changed what, from what, when and why. It is the same for every role, and holds no arm."""

import io
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from pydantic import ConfigDict

from caraway.access.roles import Permission
from caraway.design.fields import Level, Strict, fold, listing
from caraway.errors import Invalid, PatientNotFound
from caraway.formats.tables.writing import SafeWriter
from caraway.formats.views import Page, View
from caraway.ledger.entry import Entry
from caraway.ledger.kinds import read_change
from caraway.store.chains import LEDGER
from caraway.trials.service import Context, reading

Json = dict[str, Any]

OUTCOME = ("value", "exposure", "event", "happened_at")
#: The kinds that are shown, each with the fields that may be. Whatever is not named here stays out.
SHOWN: dict[str, tuple[str, ...]] = {
    "allocation": ("covariates", "confirmed", "kit"),
    "manual_allocation": ("covariates", "happened_at", "kit"),
    "response": OUTCOME,
    "response_correction": OUTCOME,
    "response_retraction": (),
    "covariate_correction": ("covariates",),
    "transfer": ("site",),
    "site_details": ("name", "time_zone", "target"),
    "shipment": ("number", "kits"),
    "shipment_receipt": ("number", "damaged"),
    "kit_status": ("status", "kits"),
    "dispensing": ("kit",),
    "mapping": ("name",),
    "amendment": ("add_sites", "max_patients", "max_events", "response", "covariates"),
    **dict.fromkeys(("withdrawal", "randomisation_error", "unblinding", "site_suspension", "site_resumption"), ()),
    **dict.fromkeys(("import", "kit_list", "pause", "resume", "close", "restore"), ()),
}
OWN_NAMES = {name for names in SHOWN.values() for name in names}
#: Its reason is written by someone who knows the arm, and is about it. So may be that of a recall or a return.
REASON_WITHHELD = ("manual_allocation",)


class Filters(Strict):
    model_config = ConfigDict(strict=False)  # query parameters are text

    site: Level | None = None
    patient: Level | None = None
    kind: str | None = None


class Event(View):
    time: str
    actor: str
    kind: str
    patient: str | None
    site: str | None
    """For a patient, where they are now."""
    before: Json
    after: Json
    reason: str | None
    """With any arm's name taken out."""


def _bodies(entry: Entry) -> Iterator[tuple[str, Json]]:
    if entry.kind == "response_batch":
        # A file may be grouped by arm.
        rows = sorted(read_change(entry).body()["responses"], key=lambda each: fold(each["patient"]))
        yield from (("response", row) for row in rows)
    elif entry.kind == "amendment":
        body = read_change(entry).body()
        changes = {name: each for name, each in body["changes"].items() if name in SHOWN[entry.kind]}
        # One that also drops an arm or tunes the rule has a reason that would tell of that.
        if changes:
            yield entry.kind, changes | ({"reason": body["reason"]} if changes == body["changes"] else {})
    elif entry.kind in SHOWN:
        yield entry.kind, {} if entry.kind in ("import", "kit_list") else read_change(entry).body()


def _change(kind: str, body: Json) -> tuple[Json, Json]:
    after = {name: body[name] for name in SHOWN[kind] if name in body}
    after |= {"kit": body["kit"]["code"]} if "kit" in after else {}
    if kind == "transfer":
        return {"site": body["before"]}, after
    if kind == "covariate_correction":
        changed = [name for name, value in body["covariates"].items() if body["before"][name] != value]
        return {name: body["before"][name] for name in changed}, {name: body["covariates"][name] for name in changed}
    return body.get("before", {}), after


def _any_of(arms: list[str]) -> re.Pattern[str]:
    """However the words of a name are joined. A name such as A counts only in its own case, as it is a word too."""
    names = (
        f"(?i:{joined})" if len(arm) > 2 else joined
        for arm in sorted(arms, key=len, reverse=True)
        for joined in [r"[\W_]*".join(re.findall(r"[^\W\d_]+|\d+", arm)) or re.escape(arm)]
    )
    return re.compile(rf"(?<![^\W_])(?:{'|'.join(names)})(?![^\W_])")


def _events(context: Context, filters: Filters) -> Generator[Event, None, None]:
    if filters.kind is not None and filters.kind not in SHOWN:
        raise Invalid.field("kind", f"must be one of: {listing(SHOWN, len(SHOWN))}")
    with reading(context, Permission.OVERSEE) as state:
        site, end = filters.site and state.design.check_site(filters.site), state.head.position
        sites = {patient.id: patient.current_site for patient in state.patients}
        if (wanted := filters.patient and state.patients.find(filters.patient)) is None and filters.patient:
            raise PatientNotFound
        at_depot = {kit.code for kit in state.kits if not kit.shipment}
        arms, details = _any_of(state.design.arms), dict[str, Json]()
    with context.service.database.connect() as connection:
        for entry in LEDGER.read(connection, context.trial, 2, end):
            for kind, body in _bodies(entry):
                patient = body.get("patient")
                at = sites[patient] if patient else body.get("site")
                if (
                    kind == "kit_status"
                    and not (body := {**body, "kits": sorted(set(body["kits"]) - at_depot)})["kits"]
                ):
                    continue
                if kind == "site_details":
                    body, details[body["site"]] = (
                        {**body, "before": details.get(body["site"], {})},
                        _change(kind, body)[1],
                    )
                if filters.kind in (None, kind) and site in (None, at) and (not wanted or wanted.id == patient):
                    before, after = _change(kind, body)
                    reason = (
                        None
                        if kind in REASON_WITHHELD or body.get("status") in ("recalled", "returned")
                        else body.get("reason")
                    )
                    yield Event(
                        time=entry.time,
                        actor=entry.actor,
                        kind=kind,
                        patient=patient,
                        site=at,
                        before=before,
                        after=after,
                        reason=reason and arms.sub("[arm]", reason),
                    )


def history(context: Context, filters: Filters, limit: int, after: int) -> Page[Event]:
    """The cursor counts events, as gaps between ledger positions would show what is left out."""
    with closing(_events(context, filters)) as events:
        items = list(islice(events, after, after + limit + 1))
    return Page(items=items[:limit], next=str(after + limit) if len(items) > limit else None)


def in_words(values: Any) -> str:
    if isinstance(values, dict):
        parts = (
            in_words(each)
            if name == "covariates"
            else f"{name.replace('_', ' ') if name in OWN_NAMES else name}: {in_words(each)}"
            for name, each in values.items()
        )
        return "; ".join(filter(None, parts))
    if isinstance(values, list):
        return ", ".join(map(in_words, values))
    return f"{values:.15g}" if isinstance(values, float) else "none" if values is None else str(values)


def history_table(context: Context, filters: Filters) -> str:
    writer = SafeWriter(text := io.StringIO())
    writer.write(Event.model_fields)
    for event in _events(context, filters):
        writer.write(in_words(each) if isinstance(each, dict) else each for _, each in event)
    return text.getvalue()
