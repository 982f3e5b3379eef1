"""REDCap's API."""

import csv
import io
import json
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import httpx

from caraway.client.transport import is_this_machine
from caraway.design.fields import UNPRINTABLE

#: REDCap bans an address that sends over 600 requests a minute, and other programs may share ours.
SECONDS_BETWEEN_REQUESTS = 0.25
MOST_BYTES = 50 << 20
#: Of a field, a form, an event or a group.
LONGEST_NAME = 500
#: The first heading of an export, and any other separator than a comma that a user's profile can ask for.
OTHER_SEPARATOR = re.compile(r'"?\w+"?([;\t|^ ])"?\w')


class RedcapError(Exception):
    """Its message never holds a reply's body, which can repeat patients' values."""

    def __init__(self, message: str, status: int | None = None, lasting: bool = False) -> None:
        super().__init__(message)
        self.status = status
        #: Whether trying again cannot help.
        self.lasting = lasting


class Project(NamedTuple):
    has_events: bool
    #: As `code, label | code, label`.
    missing_data_codes: str


def malformed(content: str) -> RedcapError:
    return RedcapError(f"REDCap's reply for `{content}` is not as its API describes.")


def csv_rows(export: bytes, separator: str = ",") -> Iterator[list[str]]:
    text = export.decode("utf-8-sig", "replace").lstrip().rstrip("\r\n")
    try:
        yield from filter(None, csv.reader(io.StringIO(text), delimiter=separator, strict=separator != ","))
    except csv.Error:
        raise malformed("record") from None


def _with_commas(export: bytes) -> bytes:
    """For a server that keeps to the user's own separator, whatever the request says."""
    start = export[: 2 * LONGEST_NAME].decode("utf-8-sig", "replace").lstrip()
    if not (other := OTHER_SEPARATOR.match(start)):
        return export
    text = io.StringIO()
    csv.writer(text).writerows(csv_rows(export, other[1]))
    return text.getvalue().encode()


def _text(content: str, value: Any) -> str:
    if isinstance(value, list | dict):
        raise malformed(content)
    # JSON can hold half a surrogate pair, which can be neither printed nor sent back.
    return "" if value is None else str(value).encode(errors="replace").decode()


def _is_name(value: Any) -> bool:
    return type(value) in (str, int) and 0 < len(str(value)) <= LONGEST_NAME and not UNPRINTABLE.search(str(value))


class Redcap:
    def __init__(self, url: str, token: str) -> None:
        try:
            address = httpx.URL(url)
        except httpx.InvalidURL:
            address = httpx.URL()
        local = is_this_machine(address.host)
        schemes = ("http", "https") if local else ("https",)
        if not address.host or address.scheme not in schemes:
            raise RedcapError("REDCap's address must start with https://, as its token is sent there.", lasting=True)
        self._url = url
        self._token = token
        self._last_request = time.monotonic()
        self._http = httpx.Client(timeout=120, transport=httpx.HTTPTransport() if local else None)

    def close(self) -> None:
        self._http.close()

    def _post(self, content: str, format: str, **fields: str) -> bytes:
        time.sleep(max(0.0, self._last_request + SECONDS_BETWEEN_REQUESTS - time.monotonic()))
        form = {"token": self._token, "content": content, "format": format, "returnFormat": "json", **fields}
        body = bytearray()
        try:
            with self._http.stream("POST", self._url, data=form) as reply:
                for piece in reply.iter_bytes():
                    body += piece
                    if len(body) > MOST_BYTES:
                        raise RedcapError(f"REDCap's reply for `{content}` is over {MOST_BYTES >> 20} MB.")
        except httpx.HTTPError as error:
            raise RedcapError(f"REDCap did not answer ({type(error).__name__}).") from None
        finally:
            self._last_request = time.monotonic()
        status = reply.status_code
        if status in (401, 403):
            cause = "Check the token and its export and import rights, and that this address has not been banned"
            raise RedcapError(f"REDCap refused access ({status}). {cause}.", status, lasting=True)
        if reply.is_redirect or status in (404, 405):
            cause = "The address must be that of its API, which ends in /api/"
            raise RedcapError(f"REDCap answered {status}. {cause}.", status, lasting=True)
        if status != 200:
            raise RedcapError(f"REDCap answered {status} for `{content}`.", status)
        if body.lstrip(b"\xef\xbb\xbf \r\n\t").startswith((b"<", b'{"error"')):
            raise RedcapError(f"REDCap answered with a page or an error for `{content}`, as when it is out of memory.")
        return bytes(body)

    def _json(self, content: str, kind: type, **fields: str) -> Any:
        try:
            reply = json.loads(self._post(content, "json", **fields))
        except (ValueError, RecursionError):
            reply = None
        if not isinstance(reply, kind):
            raise malformed(content)
        return reply

    def _rows(self, content: str, *names: str, texts: Sequence[str] = ()) -> list[dict[str, str]]:
        """Only the keys asked for, so that a later REDCap may add any other."""
        rows = self._json(content, list)
        texts_by_row = []
        for row in rows:
            if not isinstance(row, dict) or not all(_is_name(row.get(key)) for key in names):
                raise malformed(content)
            texts_by_row.append({key: _text(content, row[key]) for key in (*names, *texts) if key in row})
        return texts_by_row

    def project(self) -> Project:
        project = self._json("project", dict)
        events = str(project.get("is_longitudinal"))
        codes = project.get("missing_data_codes")
        # Without its codes for missing values, a -99 would pass for a response.
        if events not in ("0", "1", "False", "True") or not isinstance(codes, str | None):
            raise malformed("project")
        return Project(events in ("1", "True"), _text("project", codes))

    def dictionary(self) -> list[dict[str, str]]:
        choices = "select_choices_or_calculations"
        checks = ("text_validation_type_or_show_slider_number", "text_validation_min", "text_validation_max")
        rows = self._rows("metadata", "field_name", "form_name", "field_type", texts=(choices, *checks))
        if not all(choices in row for row in rows):
            raise malformed("metadata")
        return rows

    def form_events(self) -> list[dict[str, str]]:
        """A project without events answers with an error, so ask only one that has them."""
        return self._rows("formEventMapping", "unique_event_name", "form")

    def groups(self) -> list[str] | None:
        """None if the token may not list them."""
        try:
            return [row["unique_group_name"] for row in self._rows("dag", "unique_group_name")]
        except RedcapError as error:
            if error.status in (400, 403):
                return None
            raise

    def records(self, fields: Iterable[str], records: Iterable[str] = ()) -> bytes:
        """CSV. Always a full read, as a date range misses deletions and is in the server's own time."""
        export = self._post(
            "record",
            "csv",
            type="flat",
            rawOrLabel="raw",
            exportDataAccessGroups="true",
            decimalCharacter=".",
            csvDelimiter=",",
            **{f"fields[{index}]": field for index, field in enumerate(fields)},
            **{f"records[{index}]": record for index, record in enumerate(records)},
        )
        return _with_commas(export)

    def existing(self, key: str, records: Sequence[str]) -> set[str]:
        rows = csv_rows(self.records([key], records))
        header = next(rows, [key])
        if key not in header:
            raise malformed("record")
        place = header.index(key)
        return {row[place] for row in rows if place < len(row)}

    def write(self, rows: Sequence[dict[str, str]]) -> None:
        """All or nothing. An empty value changes nothing."""
        options = {"type": "flat", "overwriteBehavior": "normal", "forceAutoNumber": "false", "returnContent": "count"}
        if not self._json("record", dict, data=json.dumps(rows), **options).get("count"):
            raise RedcapError("REDCap did not say that it had stored the records.")
