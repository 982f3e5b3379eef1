"""Who changed what, from what, when and why. It holds no arm, whoever reads it."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from pydantic import ConfigDict, Field

from caraway.access.roles import Permission
from caraway.design.fields import Key, Level, Strict, absent, fold, listing
from caraway.errors import Invalid, LedgerDamaged
from caraway.formats.views import Page, View
from caraway.ledger.entry import Entry
from caraway.ledger.kinds import read_change
from caraway.ledger.parts.conduct import Conduct
from caraway.ledger.parts.patients import Patient
from caraway.ledger.state import TrialState
from caraway.store.chains import LEDGER
from caraway.trials.service import Context, reading, reporting_damage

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
    "shipment": ("number", "count", "kits"),
    "shipment_receipt": ("number", "count", "damaged"),
    "kit_status": ("status", "count", "kits"),
    "unblinding": ("kit", "unconfirmed"),
    "dispensing": ("kit",),
    "mapping": ("name",),
    "amendment": (
        "add_sites",
        "max_patients",
        "max_events",
        "response",
        "outcomes",
        "add_outcomes",
        "covariates",
        "clear",
        "closed_subgroups",
    ),
    **dict.fromkeys(("withdrawal", "randomisation_error", "site_suspension", "site_resumption"), ()),
    **dict.fromkeys(("import", "kit_list", "pause", "resume", "close", "restore"), ()),
}
#: Following kits from parcel to patient tells of arms, so these are only for a role that sees kits.
KIT_CODES = ("kit", "kits", "damaged")
#: Its reason is written by someone who knows the arm, and is about it. So may be that of a recall or a return.
REASON_WITHHELD = ("manual_allocation",)


class Filters(Strict):
    model_config = ConfigDict(strict=False)  # query parameters are text

    site: Level | None = None
    patient: Level | None = None
    kind: Key | None = None


class Event(View):
    time: str
    actor: str
    kind: str
    patient: str | None
    outcome: str | None = Field(None, exclude_if=absent)
    """If it is about a further outcome."""
    site: str | None
    """Where it happened. For a transfer, the site that the patient left."""
    before: Json
    after: Json
    reason: str | None
    """With any arm's name taken out."""


def _closings(conduct: Conduct) -> dict[int, Json]:
    """By the position of each amendment that changed which subgroups take patients. Sites find that out anyway."""
    closings = {}
    for version, amendment in enumerate(conduct.amendments, 1):
        before = conduct.closed_subgroups_at(version)
        after = conduct.closed_subgroups_at(version + 1)
        if before != after:
            closings[amendment["ledger_position"]] = {"before": {"closed_subgroups": before}, "closed_subgroups": after}
    return closings


def _bodies(entry: Entry, closings: dict[int, Json]) -> Iterator[tuple[str, Json]]:
    if entry.kind == "response_batch":
        # A file may be grouped by arm.
        rows = sorted(read_change(entry).body()["responses"], key=lambda row: fold(row["patient"]))
        yield from (("response", row) for row in rows)
    elif entry.kind == "amendment":
        body = read_change(entry).body()
        changes = {name: value for name, value in body["changes"].items() if name in SHOWN[entry.kind]}
        # One that also drops an arm, closes a subgroup or tunes the rule has a reason that would tell why.
        reason = {"reason": body["reason"]} if changes == body["changes"] else {}
        if shown := changes | closings.get(entry.position, {}):
            yield entry.kind, shown | reason
    elif entry.kind in ("import", "kit_list"):
        yield entry.kind, {}
    elif entry.kind in SHOWN:
        yield entry.kind, read_change(entry).body()


def _change(kind: str, body: Json) -> tuple[Json, Json]:
    after = {name: body[name] for name in SHOWN[kind] if name in body}
    if isinstance(after.get("kit"), dict):
        after["kit"] = after["kit"]["code"]
    if "count" in SHOWN[kind]:
        after["count"] = len(body["kits"])
    if kind == "transfer":
        return {"site": body["before"]}, after
    if kind == "covariate_correction":
        changed = [name for name, value in body["covariates"].items() if body["before"][name] != value]
        return {name: body["before"][name] for name in changed}, {name: body["covariates"][name] for name in changed}
    return body.get("before", {}), after


def _pattern_of(arm: str) -> str:
    """However the words of the name are joined. A name such as A counts only in its own case, as it is a word too."""
    words = re.findall(r"[^\W\d_]+|\d+", arm)
    joined = r"[\W_]*".join(words) or re.escape(arm)
    return f"(?i:{joined})" if len(arm) > 2 else joined


def _any_of(arms: list[str]) -> re.Pattern[str]:
    names = "|".join(map(_pattern_of, sorted(arms, key=len, reverse=True)))
    return re.compile(rf"(?<![^\W_])(?:{names})(?![^\W_])")


class _EventReader:
    """Through entries in their order, keeping track of what an entry alone does not say."""

    def __init__(self, context: Context, state: TrialState, patient: Patient | None) -> None:
        """For one patient, or for the whole trial."""
        with_kits = patient is None
        self._arms = _any_of(state.design.arms)
        self._hidden = () if context.caller.sees_kits(state.conduct.status) else KIT_CODES
        self._closings = _closings(state.conduct)
        self._is_kit = state.kits.find
        self._site_of: dict[str, str | None] = {}
        self._observed_before: dict[int, str | None] = {}
        self._site_details: dict[str, Json] = {}
        self._away_from_depot = {kit.code for kit in state.kits if kit.has_left_depot} if with_kits else set()
        for followed in [patient] if patient else state.patients:
            self._site_of[followed.id] = followed.site
            self._observed_before.update(followed.amended)

    def events(self, entries: Iterable[Entry]) -> Iterator[Event]:
        for entry in entries:
            if not entry.is_sound():
                raise LedgerDamaged.at(entry.trial, entry.position)
            for kind, body in _bodies(entry, self._closings):
                patient = body.get("patient")
                if patient and patient not in self._site_of:
                    continue
                if kind == "kit_status":
                    # What is done at the depot could show that an arm has been dropped.
                    body["kits"] = [code for code in body["kits"] if code in self._away_from_depot]
                    if not body["kits"]:
                        continue
                yield self._event(entry, kind, body)

    def _event(self, entry: Entry, kind: str, body: Json) -> Event:
        patient = body.get("patient")
        site = self._site_of[patient] if patient else body.get("site")
        before, after = _change(kind, body)
        if kind == "transfer" and patient:
            self._site_of[patient] = body["site"]
        elif kind == "site_details":
            before = self._site_details.get(body["site"], {})
            self._site_details[body["site"]] = after
        replaces_date = kind == "response_retraction" or (kind == "response_correction" and "happened_at" in after)
        if replaces_date and (observed := self._observed_before.get(entry.position)):
            before["happened_at"] = observed
        withheld = kind in REASON_WITHHELD or body.get("status") in ("recalled", "returned")
        reason = None if withheld else body.get("reason")
        return Event(
            time=entry.time,
            actor=entry.actor,
            kind=kind,
            patient=patient,
            outcome=body.get("outcome"),
            site=site,
            before=before,
            after={name: value for name, value in after.items() if name not in self._hidden},
            reason=reason and self._blinded(reason),
        )

    def _blinded(self, reason: str) -> str:
        if self._hidden:
            reason = re.sub(r"\w+(?:-\w+)*", lambda word: "[kit]" if self._is_kit(word[0]) else word[0], reason)
        return self._arms.sub("[arm]", reason)


def events(context: Context, filters: Filters) -> Iterator[Event]:
    if filters.kind is not None and filters.kind not in SHOWN:
        raise Invalid.field("kind", f"must be one of: {listing(SHOWN, len(SHOWN))}")
    with reading(context, Permission.OVERSEE) as state:
        site = filters.site and state.design.check_site(filters.site)
        patient = context.patient(state, filters.patient) if filters.patient else None
        walk = _EventReader(context, state, patient)
        entries = LEDGER.stream(context.service.database.connect, context.trial, 2, state.head.position)
    with reporting_damage(context):
        for event in walk.events(entries):
            arrived_at = event.after["site"] if event.kind == "transfer" else None
            is_at_the_site = site in (None, event.site, arrived_at)
            is_of_the_patient = patient is None or patient.id == event.patient
            if filters.kind in (None, event.kind) and is_at_the_site and is_of_the_patient:
                yield event


def changes_to(context: Context, patient_id: str) -> list[Event]:
    """One patient's corrections, transfers and marks, for whoever sees their data. Only those entries are read."""
    with reading(context, Permission.VIEW) as state:
        patient = context.patient(state, patient_id)
        walk = _EventReader(context, state, patient)
        positions = [amendment.position for amendment in patient.amended] if context.caller.sees_data else []
    if not positions:
        return []
    with reporting_damage(context), context.service.database.connect() as connection:
        entries = [LEDGER.at(connection, context.trial, position) for position in positions]
        return list(walk.events(filter(None, entries)))


def history(context: Context, filters: Filters, limit: int, after: int) -> Page[Event]:
    """The cursor counts events, as gaps between ledger positions would show what is left out."""
    items = list(islice(events(context, filters), after, after + limit + 1))
    return Page(items=items[:limit], next=str(after + limit) if len(items) > limit else None)
