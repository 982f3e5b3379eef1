"""A client for the HTTP API, with a method for each common route."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NotRequired, Self, TypedDict
from urllib.parse import quote

from caraway.client.arguments import Json, TableSource, as_json, given, table_bytes, trial_path
from caraway.client.frames import Report
from caraway.client.transport import CarawayError, Transport, json_of


class AllocationReply(TypedDict):
    """The optional keys are left out for a role that may not see them."""

    id: str
    site: str | None
    enrolled_at: NotRequired[str]
    ledger_hash: NotRequired[str]
    receipt: NotRequired[str]
    test: NotRequired[bool]
    arm: NotRequired[str]
    kit: NotRequired[str]
    kit_unusable: NotRequired[str]
    number: NotRequired[int]
    phase: NotRequired[str]
    probabilities: NotRequired[dict[str, float] | None]
    design_version: NotRequired[int]
    ledger_position: NotRequired[int]


class Client(Transport):
    """`url` and `token` default to CARAWAY_URL and CARAWAY_TOKEN.

    After a lost connection or a 502, 503 or 504, a request is sent again, up to `retries` times, if repeating it can do
    no harm. That holds for every method but `create_trial`, `issue_token` and `invite`, and `take_look` and
    `rerandomise` without a `key`. Those are repeated only if they never left.
    """

    def __init__(
        self, url: str | None = None, token: str | None = None, *, timeout: float = 60.0, retries: int = 5
    ) -> None:
        super().__init__(url, token, timeout, retries)

    def close(self) -> None:
        """Close the connections. To end a trial, use `close_trial`."""
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def create_trial(self, design: Mapping[str, Any]) -> Json:
        """Create a trial. Returns the design with every default filled in."""
        return self._call("POST", "trials", design, repeatable=False)

    def design(self, trial: str) -> Json:
        """The design as it now stands."""
        return self._call("GET", trial_path(trial))

    def progress(self, trial: str) -> Json:
        """The trial's status, and its counts by site."""
        return self._call("GET", trial_path(trial, "progress"))

    def enrol(
        self,
        trial: str,
        patient: str,
        covariates: Mapping[str, Any] | None = None,
        *,
        site: str | None = None,
        confirmed: Iterable[str] = (),
        ineligible: Iterable[str] = (),
    ) -> AllocationReply:
        """Randomise a patient. The same call again returns the same allocation."""
        return self._enrol(trial, patient, covariates, site, confirmed, ineligible)[0]

    def _enrol(
        self,
        trial: str,
        patient: str,
        covariates: Mapping[str, Any] | None,
        site: str | None,
        confirmed: Iterable[str],
        ineligible: Iterable[str],
    ) -> tuple[AllocationReply, bool]:
        """The allocation, and whether it is new."""
        if not isinstance(patient, str | numbers.Integral):
            raise CarawayError("The patient's id is missing, or is not text.", code="invalid")
        body = {"id": patient, "covariates": {} if covariates is None else covariates, "site": site}
        body |= given({"confirmed": list(confirmed) or None, "ineligible": list(ineligible) or None})
        response = self._send("POST", trial_path(trial, "patients"), json=as_json(body))
        return json_of(response), response.status_code == 201

    def respond(
        self,
        trial: str,
        patient: str,
        value: float | str,
        *,
        exposure: float | None = None,
        event: bool | None = None,
        happened_at: str | None = None,
        outcome: str | None = None,
    ) -> Json:
        """Record a response. It is to the primary outcome, unless `outcome` names a further one."""
        body = {"patient": patient, "value": value, "exposure": exposure, "event": event}
        body |= given({"happened_at": happened_at, "outcome": outcome})
        return self._call("POST", trial_path(trial, "responses"), body)

    def correct_response(
        self,
        trial: str,
        patient: str,
        value: float | str | None,
        reason: str,
        *,
        exposure: float | None = None,
        event: bool | None = None,
        happened_at: str | None = None,
        all_follow_ups: bool = False,
        outcome: str | None = None,
    ) -> Json:
        """Correct a response. A `value` of None retracts it, and with `all_follow_ups` the earlier ones too."""
        body = {"value": value, "reason": reason} | given({"outcome": outcome})
        body |= given(
            {"exposure": exposure, "event": event, "happened_at": happened_at, "all_follow_ups": all_follow_ups or None}
        )
        return self._call("PUT", trial_path(trial, "patients", quote(patient), "response"), body)

    def correct_covariates(self, trial: str, patient: str, covariates: Mapping[str, Any], reason: str) -> Json:
        """Correct a patient's covariates. Give only those that change."""
        body = {"covariates": covariates, "reason": reason}
        return self._call("PUT", trial_path(trial, "patients", quote(patient), "covariates"), body)

    def withdraw(self, trial: str, patient: str, reason: str) -> Json:
        """Mark a patient as withdrawn, for good. They stay in the analysis."""
        return self._call("POST", trial_path(trial, "patients", quote(patient), "withdrawal"), {"reason": reason})

    def put_mapping(self, trial: str, name: str, mapping: Mapping[str, Any]) -> Json:
        """Store how to read one system's files. The methods that import then take `mapping=name`."""
        return self._call("PUT", trial_path(trial, "mappings", quote(name, safe="")), mapping)

    def mapping(self, trial: str, name: str) -> Json:
        """A stored mapping."""
        return self._call("GET", trial_path(trial, "mappings", quote(name, safe="")))

    def import_patients(self, trial: str, table: TableSource, /, **options: Any) -> Json:
        """Bring in patients who were allocated elsewhere. `options` are the route's, such as `dry_run=True`."""
        return self._call("POST", trial_path(trial, "imports"), content=table_bytes(table), params=given(options))

    def import_responses(self, trial: str, table: TableSource, /, **options: Any) -> Json:
        """Record a table of responses: all of them, or none."""
        return self._call(
            "POST", trial_path(trial, "responses", "batch"), content=table_bytes(table), params=given(options)
        )

    def probabilities(self, trial: str, covariates: Mapping[str, Any], *, site: str | None = None) -> Json:
        """What the next such patient would get, and each arm's prediction. Nobody is enrolled."""
        return self._call("POST", trial_path(trial, "probabilities"), {"covariates": covariates, "site": site})

    def patients(
        self, trial: str, *, outstanding: bool = False, overdue: bool = False, outcome: str | None = None
    ) -> list[Json]:
        """List patients. The filters cover every outcome, unless one is named. The primary one is "response"."""
        filters = given({"outstanding": outstanding, "overdue": overdue or None, "outcome": outcome})
        return list(self._items(trial_path(trial, "patients"), **filters))

    def report(
        self,
        trial: str,
        *,
        at: int | None = None,
        by: list[str] | None = None,
        exclude: list[str] | None = None,
        cut_off: str | None = None,
        coded: bool = False,
        versus: str | None = None,
        covariates: str | None = None,
    ) -> Report:
        """The closed report, which is unblinded."""
        options = {"at": at, "by": by, "exclude": exclude, "cut_off": cut_off, "coded": coded or None, "versus": versus}
        options["covariates"] = covariates
        return Report(self._call("GET", trial_path(trial, "report"), params=given(options)))

    def report_html(
        self,
        trial: str,
        *,
        at: int | None = None,
        by: list[str] | None = None,
        exclude: list[str] | None = None,
        cut_off: str | None = None,
        coded: bool = False,
        versus: str | None = None,
        covariates: str | None = None,
    ) -> str:
        """The closed report, as a page."""
        options = {"at": at, "by": by, "exclude": exclude, "cut_off": cut_off, "coded": coded or None, "versus": versus}
        options["covariates"] = covariates
        return self._download(trial_path(trial, "report.html"), "text/html", params=given(options))

    def arm_codes(self, trial: str) -> dict[str, str]:
        """The arm that each letter of a coded report stands for."""
        return self._call("GET", trial_path(trial, "arm-codes"))["codes"]

    def open_report(self, trial: str) -> Json:
        """Recruitment and conduct, with nothing by arm."""
        return self._call("GET", trial_path(trial, "open-report"))

    def open_report_html(self, trial: str) -> str:
        """The open report, as a page."""
        return self._download(trial_path(trial, "open-report.html"), "text/html")

    def export(
        self,
        trial: str,
        *,
        at: int | None = None,
        exclude: list[str] | None = None,
        cut_off: str | None = None,
        coded: bool = False,
    ) -> str:
        """The analysis table, as CSV. With a report's options, the rows behind that report."""
        options = {"at": at, "exclude": exclude, "cut_off": cut_off, "coded": coded or None}
        return self._download(trial_path(trial, "export.csv"), "text/csv", params=given(options))

    def bundle(self, trial: str) -> str:
        """The JSON Lines that `caraway verify` checks."""
        return self._download(trial_path(trial, "bundle"), "application/x-ndjson")

    def take_look(
        self,
        trial: str,
        *,
        final: bool = False,
        reason: str | None = None,
        arm: str | None = None,
        key: str | None = None,
    ) -> Json:
        """Take a look. An `arm` that was added has looks of its own. The same `key` again gives the same look."""
        body = given({"final": final, "reason": reason, "arm": arm, "key": key})
        return self._call("POST", trial_path(trial, "looks"), body, repeatable=key is not None)

    def looks(self, trial: str) -> list[Json]:
        """The looks that have been taken."""
        return list(self._items(trial_path(trial, "looks")))

    def rerandomise(
        self, trial: str, replicates: int = 1000, seed: int | None = None, *, key: str | None = None
    ) -> Json:
        """Run and record the re-randomisation test."""
        body = {"replicates": replicates, "seed": seed} | given({"key": key})
        return self._call("POST", trial_path(trial, "rerandomisations"), body, repeatable=key is not None, timeout=3600)

    def amend(self, trial: str, reason: str, **changes: Any) -> Json:
        """Change the design, as by `add_arms=["high dose"]` or `close_subgroups=["negative"]`.

        `drop_arms=["low dose"]` is for everyone, or with `subgroup="negative"` for that subgroup alone.
        """
        return self._call("POST", trial_path(trial, "amendments"), {**changes, "reason": reason})

    def close_trial(self, trial: str, reason: str) -> Json:
        """End the trial for good."""
        return self._call("POST", trial_path(trial, "close"), {"reason": reason})

    def history(
        self, trial: str, *, site: str | None = None, patient: str | None = None, kind: str | None = None
    ) -> list[Json]:
        """Who changed what, when and why, with no arms."""
        return list(
            self._items(trial_path(trial, "history"), **given({"site": site, "patient": patient, "kind": kind}))
        )

    def public_keys(self, trial: str) -> list[Json]:
        """The keys that check receipts and bundles; none if the service has no key file."""
        return self._call("GET", trial_path(trial, "keys"))["keys"]

    def renew_secret(self, trial: str, reason: str) -> Json:
        """Make later draws follow from a new secret."""
        return self._call("POST", trial_path(trial, "secret"), {"reason": reason})

    def losses(self, trial: str) -> list[Json]:
        """What a restore lost, and is neither recorded again nor written off."""
        return list(self._items(trial_path(trial, "losses")))

    def write_off(self, trial: str, hashes: list[str], reason: str, *, kits: Iterable[str] = ()) -> Json:
        """Mark lost entries as dealt with. `kits` are those that they gave, where no receipt names them."""
        body = {"hashes": hashes, "reason": reason} | given({"kits": list(kits) or None})
        return self._call("POST", trial_path(trial, "write-offs"), body)

    def issue_token(
        self, trial: str, name: str, role: str, *, site: str | None = None, expires_at: str | None = None
    ) -> Json:
        """A token for a program. It is shown only once."""
        body = {"trial": trial, "name": name, "role": role, "site": site, "expires_at": expires_at}
        return self._call("POST", "tokens", body, repeatable=False)

    def invite(self, trial: str | None, people: Iterable[Mapping[str, Any]]) -> Json:
        """Offer people roles. Each has an `email`, a `name`, a `role` and perhaps a `site`."""
        return self._call("POST", "invitations", {"trial": trial, "people": list(people)}, repeatable=False)

    def grants(self, trial: str | None = None) -> list[Json]:
        """People's roles, with when each was granted and last used."""
        return list(self._items("grants", **given({"trial": trial})))

    def remove_person(self, account: str, trial: str | None = None) -> None:
        """Take away all of a leaver's roles. `account` is as in `grants`."""
        self._send("DELETE", f"accounts/{quote(account, safe='')}/grants", params=given({"trial": trial}))

    def suspend_site(self, trial: str, site: str, reason: str) -> Json:
        """Stop a site from enrolling."""
        return self._call("POST", trial_path(trial, "sites", quote(site, safe=""), "suspension"), {"reason": reason})

    def resume_site(self, trial: str, site: str, reason: str) -> Json:
        """Let a suspended site enrol again."""
        return self._call("POST", trial_path(trial, "sites", quote(site, safe=""), "resumption"), {"reason": reason})

    def transfer(self, trial: str, patient: str, site: str, reason: str) -> Json:
        """Move a patient's care to another site. Their allocation stays."""
        return self._call(
            "POST", trial_path(trial, "patients", quote(patient), "transfer"), {"site": site, "reason": reason}
        )

    def import_kits(self, trial: str, table: TableSource, /, **options: Any) -> Json:
        """Bring in a packer's list. `options` are the route's, such as `mapping="packer"` and `dry_run=True`."""
        return self._call("POST", trial_path(trial, "kits"), content=table_bytes(table), params=given(options))

    def make_kits(self, trial: str, key: str, kits: Mapping[str, int], lot: str, expiry: str) -> Json:
        """List so many kits of each arm, with random codes."""
        return self._call(
            "POST", trial_path(trial, "kit-lists"), {"key": key, "kits": kits, "lot": lot, "expiry": expiry}
        )

    def kits(self, trial: str, *, unblinded: bool = False) -> str:
        """What became of every kit, as CSV."""
        return self._download(trial_path(trial, "kits.csv"), "text/csv", params={"unblinded": unblinded})

    def resupply(self, trial: str) -> list[Json]:
        """The shipments that are due."""
        return list(self._items(trial_path(trial, "resupply")))

    def ship(self, trial: str, site: str | None, kits: Iterable[str]) -> Json:
        """Send kits from the depot to a site."""
        return self._call("POST", trial_path(trial, "shipments"), {"site": site, "kits": list(kits)})

    def receive(self, trial: str, number: int, damaged: Iterable[str] = ()) -> Json:
        """Record that a shipment has come."""
        return self._call("POST", trial_path(trial, "shipments", str(number), "receipt"), {"damaged": list(damaged)})

    def mark_kits(
        self,
        trial: str,
        kits: Iterable[str],
        status: str,
        reason: str,
        *,
        lot: str | None = None,
        despite_blinding: bool = False,
    ) -> Json:
        """Change the status of `kits`, or with none of a whole `lot`."""
        body = {"kits": list(kits), "status": status, "reason": reason, "despite_blinding": despite_blinding}
        return self._call("POST", trial_path(trial, "kit-statuses"), body | given({"lot": lot}))

    def dispense(self, trial: str, patient: str, key: str, reason: str) -> Json:
        """A further kit of the patient's arm. The same `key` again gives the same kit."""
        return self._call("POST", trial_path(trial, "patients", quote(patient), "kits"), {"key": key, "reason": reason})

    def request(self, method: str, path: str, json: Any = None) -> Any:
        """Any other route, by its path under /v1. Only a GET is repeated once it has left."""
        response = self._send(
            method, path.removeprefix("/v1").lstrip("/"), json=as_json(json), repeatable=method == "GET"
        )
        return json_of(response) if response.content else None
