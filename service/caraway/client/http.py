"""A client for the HTTP API."""

import ipaddress
import math
import numbers
import os
import socket
import time
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any, NotRequired, Self, TypedDict
from urllib.parse import quote

import httpx

from caraway.client.frames import Report

Json = dict[str, Any]
#: A file's path, the open file, its bytes, or a pandas DataFrame.
TableSource = str | os.PathLike[str] | bytes | Any

DEFAULT_URL = "http://127.0.0.1:8000"


class Allocation(TypedDict):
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


class CarawayError(Exception):
    """A refusal by the service or, with no `status`, a failure to reach it."""

    def __init__(
        self, detail: str, status: int | None = None, code: str = "unreachable", errors: list[Json] | None = None
    ) -> None:
        super().__init__(detail)
        self.detail = detail
        self.status = status
        self.code = code
        self.errors = errors or []


class Client:
    """`url` and `token` default to CARAWAY_URL and CARAWAY_TOKEN.

    After a lost connection or a 502, 503 or 504, a request is sent again, up to `retries` times, if repeating it can do
    no harm. That holds for every method but `create_trial`, `issue_token` and `invite`, and `take_look` and
    `rerandomise` without a `key`. Those are repeated only if they never left.
    """

    def __init__(
        self, url: str | None = None, token: str | None = None, *, timeout: float = 60.0, retries: int = 5
    ) -> None:
        token = (token or os.environ.get("CARAWAY_TOKEN") or "").strip()
        if not (token and token.isascii() and token.isprintable()):
            raise CarawayError("A token is needed: pass one, or set CARAWAY_TOKEN.", code="unauthenticated")
        self._url = url or os.environ.get("CARAWAY_URL") or DEFAULT_URL
        self._retries = retries
        try:
            self._http = httpx.Client(
                base_url=self._url.rstrip("/").removesuffix("/v1"),
                headers={"Authorization": f"Bearer {token}"},
                timeout=timeout,
                # Given a transport, httpx ignores http_proxy. A proxy would see the token, and reach its own loopback.
                transport=httpx.HTTPTransport() if is_this_machine(httpx.URL(self._url).host) else None,
            )
        except httpx.InvalidURL:
            raise CarawayError(f"The address must be a URL such as {DEFAULT_URL}.") from None

    def close(self) -> None:
        """Close the connections. To end a trial, use `close_trial`."""
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _send(self, method: str, path: str, *, repeatable: bool = True, **options: Any) -> httpx.Response:
        for attempt in range(self._retries + 1):
            wait = min(0.2 * 2**attempt, 5.0)
            try:
                response = self._http.request(method, f"/v1/{path}", **options)
            except httpx.RequestError as error:
                failure = CarawayError(f"No answer from {self._url}: {error}")
                never_left = isinstance(error, httpx.ConnectError | httpx.ConnectTimeout)
                again = (repeatable or never_left) and not isinstance(error, httpx.UnsupportedProtocol)
            else:
                if response.is_success and _is_caraways(response):
                    return response
                failure = _refusal(response)
                again = repeatable and response.status_code in (502, 503, 504)
                asked = response.headers.get("retry-after", "")
                wait = max(wait, min(int(asked), 30)) if asked.isdigit() else wait
            if not again or attempt == self._retries:
                break
            time.sleep(wait)
        raise failure

    def _call(self, method: str, path: str, json: Any = None, **options: Any) -> Any:
        return _json(self._send(method, path, json=_builtin(json), **options))

    def _download(self, path: str, media_type: str, **options: Any) -> str:
        response = self._send("GET", path, **options)
        if _media_type(response) != media_type:
            raise _unexpected(response)
        return response.text

    def _items(self, path: str, **params: Any) -> Iterator[Json]:
        params["limit"] = 1000
        while True:
            page = self._call("GET", path, params=params)
            yield from page["items"]
            if page["next"] is None:
                return
            params["after"] = page["next"]

    def create_trial(self, design: Mapping[str, Any]) -> Json:
        """Returns the design with every default filled in."""
        return self._call("POST", "trials", design, repeatable=False)

    def design(self, trial: str) -> Json:
        return self._call("GET", _path(trial))

    def progress(self, trial: str) -> Json:
        return self._call("GET", _path(trial, "progress"))

    def enrol(
        self,
        trial: str,
        patient: str,
        covariates: Mapping[str, Any] | None = None,
        *,
        site: str | None = None,
        confirmed: Iterable[str] = (),
        ineligible: Iterable[str] = (),
    ) -> Allocation:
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
    ) -> tuple[Allocation, bool]:
        """The allocation, and whether it is new."""
        if not isinstance(patient, str | numbers.Integral):
            raise CarawayError("The patient's id is missing, or is not text.", code="invalid")
        body = {"id": patient, "covariates": {} if covariates is None else covariates, "site": site}
        body |= _given({"confirmed": list(confirmed) or None, "ineligible": list(ineligible) or None})
        response = self._send("POST", _path(trial, "patients"), json=_builtin(body))
        return _json(response), response.status_code == 201

    def respond(
        self,
        trial: str,
        patient: str,
        value: float | str,
        *,
        exposure: float | None = None,
        event: bool | None = None,
        happened_at: str | None = None,
    ) -> Json:
        body = {"patient": patient, "value": value, "exposure": exposure, "event": event}
        return self._call("POST", _path(trial, "responses"), body | _given({"happened_at": happened_at}))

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
    ) -> Json:
        """A `value` of None retracts the response, and with `all_follow_ups` the earlier follow-ups too."""
        body = {"value": value, "reason": reason} | _given(
            {"exposure": exposure, "event": event, "happened_at": happened_at, "all_follow_ups": all_follow_ups or None}
        )
        return self._call("PUT", _path(trial, "patients", quote(patient), "response"), body)

    def correct_covariates(self, trial: str, patient: str, covariates: Mapping[str, Any], reason: str) -> Json:
        """`covariates` are those that change."""
        body = {"covariates": covariates, "reason": reason}
        return self._call("PUT", _path(trial, "patients", quote(patient), "covariates"), body)

    def put_mapping(self, trial: str, name: str, mapping: Mapping[str, Any]) -> Json:
        """Store how to read one system's files. The two methods below then take `mapping=name`."""
        return self._call("PUT", _path(trial, "mappings", quote(name, safe="")), mapping)

    def mapping(self, trial: str, name: str) -> Json:
        return self._call("GET", _path(trial, "mappings", quote(name, safe="")))

    def import_patients(self, trial: str, table: TableSource, /, **options: Any) -> Json:
        """`options` are the route's, such as `response="column"`, `incomplete="skip"` and `dry_run=True`."""
        return self._call("POST", _path(trial, "imports"), content=_table_bytes(table), params=_given(options))

    def import_responses(self, trial: str, table: TableSource, /, **options: Any) -> Json:
        return self._call(
            "POST", _path(trial, "responses", "batch"), content=_table_bytes(table), params=_given(options)
        )

    def probabilities(self, trial: str, covariates: Mapping[str, Any], *, site: str | None = None) -> Json:
        return self._call("POST", _path(trial, "probabilities"), {"covariates": covariates, "site": site})

    def patients(self, trial: str, *, outstanding: bool = False, overdue: bool = False) -> list[Json]:
        return list(
            self._items(_path(trial, "patients"), outstanding=outstanding, **_given({"overdue": overdue or None}))
        )

    def report(
        self,
        trial: str,
        *,
        at: int | None = None,
        by: list[str] | None = None,
        exclude: list[str] | None = None,
        cut_off: str | None = None,
        coded: bool = False,
    ) -> Report:
        options = {"at": at, "by": by, "exclude": exclude, "cut_off": cut_off, "coded": coded or None}
        return Report(self._call("GET", _path(trial, "report"), params=_given(options)))

    def report_html(
        self,
        trial: str,
        *,
        at: int | None = None,
        by: list[str] | None = None,
        exclude: list[str] | None = None,
        cut_off: str | None = None,
        coded: bool = False,
    ) -> str:
        options = {"at": at, "by": by, "exclude": exclude, "cut_off": cut_off, "coded": coded or None}
        return self._download(_path(trial, "report.html"), "text/html", params=_given(options))

    def arm_codes(self, trial: str) -> dict[str, str]:
        """The arm that each letter of a coded report stands for."""
        return self._call("GET", _path(trial, "arm-codes"))["codes"]

    def open_report(self, trial: str) -> Json:
        """Recruitment and conduct, with nothing by arm."""
        return self._call("GET", _path(trial, "open-report"))

    def open_report_html(self, trial: str) -> str:
        return self._download(_path(trial, "open-report.html"), "text/html")

    def export(self, trial: str) -> str:
        """The analysis table, as CSV."""
        return self._download(_path(trial, "export.csv"), "text/csv")

    def bundle(self, trial: str) -> str:
        """The JSON Lines that `caraway verify` checks."""
        return self._download(_path(trial, "bundle"), "application/x-ndjson")

    def take_look(
        self,
        trial: str,
        *,
        final: bool = False,
        reason: str | None = None,
        arm: str | None = None,
        key: str | None = None,
    ) -> Json:
        """An `arm` that was added has looks of its own. The same `key` again gives the same look."""
        body = _given({"final": final, "reason": reason, "arm": arm, "key": key})
        return self._call("POST", _path(trial, "looks"), body, repeatable=key is not None)

    def looks(self, trial: str) -> list[Json]:
        return list(self._items(_path(trial, "looks")))

    def rerandomise(
        self, trial: str, replicates: int = 1000, seed: int | None = None, *, key: str | None = None
    ) -> Json:
        body = {"replicates": replicates, "seed": seed} | _given({"key": key})
        return self._call("POST", _path(trial, "rerandomisations"), body, repeatable=key is not None, timeout=3600)

    def amend(self, trial: str, reason: str, **changes: Any) -> Json:
        """Such as `add_arms=["high dose"]` or `drop_arms=["low dose"]`."""
        return self._call("POST", _path(trial, "amendments"), {**changes, "reason": reason})

    def close_trial(self, trial: str, reason: str) -> Json:
        return self._call("POST", _path(trial, "close"), {"reason": reason})

    def history(
        self, trial: str, *, site: str | None = None, patient: str | None = None, kind: str | None = None
    ) -> list[Json]:
        """Who changed what, when and why, with no arms."""
        return list(self._items(_path(trial, "history"), **_given({"site": site, "patient": patient, "kind": kind})))

    def public_keys(self, trial: str) -> list[Json]:
        """Those that check receipts and bundles; none if the service has no key file."""
        return self._call("GET", _path(trial, "keys"))["keys"]

    def renew_secret(self, trial: str, reason: str) -> Json:
        return self._call("POST", _path(trial, "secret"), {"reason": reason})

    def losses(self, trial: str) -> list[Json]:
        """What a restore lost, and is neither recorded again nor written off."""
        return list(self._items(_path(trial, "losses")))

    def write_off(self, trial: str, hashes: list[str], reason: str, *, kits: Iterable[str] = ()) -> Json:
        """`kits` are those that the lost entries gave, where no receipt names them."""
        body = {"hashes": hashes, "reason": reason} | _given({"kits": list(kits) or None})
        return self._call("POST", _path(trial, "write-offs"), body)

    def issue_token(
        self, trial: str, name: str, role: str, *, site: str | None = None, expires_at: str | None = None
    ) -> Json:
        body = {"trial": trial, "name": name, "role": role, "site": site, "expires_at": expires_at}
        return self._call("POST", "tokens", body, repeatable=False)

    def invite(self, trial: str | None, people: Iterable[Mapping[str, Any]]) -> Json:
        """Each has an `email`, a `name`, a `role` and perhaps a `site`."""
        return self._call("POST", "invitations", {"trial": trial, "people": list(people)}, repeatable=False)

    def grants(self, trial: str | None = None) -> list[Json]:
        """People's roles, with when each was granted and last used."""
        return list(self._items("grants", **_given({"trial": trial})))

    def remove_person(self, account: str, trial: str | None = None) -> None:
        """Take away all of a leaver's roles. `account` is as in `grants`."""
        self._send("DELETE", f"accounts/{quote(account, safe='')}/grants", params=_given({"trial": trial}))

    def suspend_site(self, trial: str, site: str, reason: str) -> Json:
        return self._call("POST", _path(trial, "sites", quote(site, safe=""), "suspension"), {"reason": reason})

    def resume_site(self, trial: str, site: str, reason: str) -> Json:
        return self._call("POST", _path(trial, "sites", quote(site, safe=""), "resumption"), {"reason": reason})

    def transfer(self, trial: str, patient: str, site: str, reason: str) -> Json:
        """Move a patient's care to another site. Their allocation stays."""
        return self._call(
            "POST", _path(trial, "patients", quote(patient), "transfer"), {"site": site, "reason": reason}
        )

    def import_kits(self, trial: str, table: TableSource, /, **options: Any) -> Json:
        """With columns `code`, `arm`, `lot` and `expiry`."""
        return self._call("POST", _path(trial, "kits"), content=_table_bytes(table), params=_given(options))

    def make_kits(self, trial: str, key: str, kits: Mapping[str, int], lot: str, expiry: str) -> Json:
        """So many of each arm, with random codes."""
        return self._call("POST", _path(trial, "kit-lists"), {"key": key, "kits": kits, "lot": lot, "expiry": expiry})

    def kits(self, trial: str, *, unblinded: bool = False) -> str:
        """What became of every kit, as CSV."""
        return self._download(_path(trial, "kits.csv"), "text/csv", params={"unblinded": unblinded})

    def resupply(self, trial: str) -> list[Json]:
        """The shipments that are due."""
        return list(self._items(_path(trial, "resupply")))

    def ship(self, trial: str, site: str | None, kits: Iterable[str]) -> Json:
        return self._call("POST", _path(trial, "shipments"), {"site": site, "kits": list(kits)})

    def receive(self, trial: str, number: int, damaged: Iterable[str] = ()) -> Json:
        return self._call("POST", _path(trial, "shipments", str(number), "receipt"), {"damaged": list(damaged)})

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
        """Either `kits`, or none and a whole `lot`."""
        body = {"kits": list(kits), "status": status, "reason": reason, "despite_blinding": despite_blinding}
        return self._call("POST", _path(trial, "kit-statuses"), body | _given({"lot": lot}))

    def dispense(self, trial: str, patient: str, key: str, reason: str) -> Json:
        """A further kit of the patient's arm. The same `key` again gives the same kit."""
        return self._call("POST", _path(trial, "patients", quote(patient), "kits"), {"key": key, "reason": reason})

    def request(self, method: str, path: str, json: Any = None) -> Any:
        """Any other route, by its path under /v1. Only a GET is repeated once it has left."""
        response = self._send(
            method, path.removeprefix("/v1").lstrip("/"), json=_builtin(json), repeatable=method == "GET"
        )
        return _json(response) if response.content else None


def _path(trial: str, *rest: str) -> str:
    return "/".join(["trials", quote(trial, safe=""), *rest])


def _given(options: Json) -> Json:
    return {name: value for name, value in options.items() if value is not None}


def _builtin(value: Any) -> Any:
    """NumPy's scalars and pandas' rows as JSON's types."""
    if hasattr(value, "items"):
        return {key: _builtin(each) for key, each in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_builtin(each) for each in value]
    value = float(value) if isinstance(value, Decimal) else value
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    # JSON has no NaN, and null could mean a default or a retraction. As a list, the service refuses it by name.
    return [str(value)]


def _table_bytes(table: TableSource) -> bytes:
    if isinstance(table, str | os.PathLike):
        return Path(table).read_bytes()
    if hasattr(table, "to_csv"):
        return table.to_csv(index=False).encode()
    data = table if isinstance(table, bytes) else table.read()
    return data.encode() if isinstance(data, str) else data


def _refusal(response: httpx.Response) -> CarawayError:
    try:
        problem = response.json()
        return CarawayError(problem["detail"], response.status_code, problem["code"], problem.get("errors"))
    except (ValueError, KeyError, TypeError):
        return _unexpected(response)


def _unexpected(response: httpx.Response) -> CarawayError:
    return CarawayError(
        f"{response.url} answered {response.status_code}, and not as Caraway does. Check the address, and whether a "
        "gateway or a sign-in page stands in the way.",
        response.status_code,
        "unexpected",
    )


def _media_type(response: httpx.Response) -> str:
    return response.headers.get("content-type", "").partition(";")[0].strip().lower()


def _is_caraways(response: httpx.Response) -> bool:
    """The API answers with JSON, a file or nothing. A gateway's own page is none of these, whatever its status."""
    is_file = response.headers.get("content-disposition", "").startswith("attachment")
    return is_file or response.status_code == 204 or _media_type(response) == "application/json"


def _json(response: httpx.Response) -> Any:
    try:
        return response.json()
    except ValueError:
        raise _unexpected(response) from None


def is_this_machine(host: str) -> bool:
    """0.0.0.0 counts, as `serve` prints the address on which it listens."""
    try:
        address = ipaddress.ip_address(host if ":" in host else socket.inet_aton(host))  # which also reads 127.1
    except (OSError, ValueError):
        return host.rstrip(".").rpartition(".")[2] == "localhost"
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_loopback or address.is_unspecified
