"""A stand-in for a REDCap server, on loopback. It follows what REDCap's clients say of the API."""

import csv
import io
import json
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

TOKEN = "A" * 32
DENIED = "You do not have permissions to use the API"


def field(name, form, kind="text", choices="", validation="", low="", high=""):
    return {
        "field_name": name,
        "form_name": form,
        "field_type": kind,
        "select_choices_or_calculations": choices,
        "text_validation_type_or_show_slider_number": validation,
        "text_validation_min": low,
        "text_validation_max": high,
    }


class StandIn(ThreadingHTTPServer):
    """`rows` are a flat export's. `failures` are replies to give first, and `hook` sees each request and its stage."""

    daemon_threads = True

    def __init__(self, dictionary, header, rows=(), form_events=None, groups=(), missing=""):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/api/"
        self.dictionary, self.header, self.rows = dictionary, header, list(rows)
        self.form_events, self.groups, self.missing = form_events, groups, missing
        self.locked, self.hidden, self.failures, self.requests = set(), set(), {}, []
        #: The user's own separator, and whether a request can ask for another.
        self.separator, self.heeds_separator = ",", True
        self.hook = lambda form, stage: None
        threading.Thread(target=self.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True).start()

    @classmethod
    def recorded(cls, folder, name):
        events = folder / f"{name}_form_events.csv"
        reader = csv.DictReader(io.StringIO((folder / f"{name}_records.csv").read_text("utf-8")))
        dictionary = json.loads((folder / f"{name}_metadata.json").read_text("utf-8"))
        form_events = list(csv.DictReader(io.StringIO(events.read_text()))) if events.exists() else None
        return cls(dictionary, reader.fieldnames, reader, form_events)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def row(self, record, event=None):
        """A record's row, which is made if there is none."""
        for row in self.rows:
            if (row[self.header[0]], row.get("redcap_event_name")) == (record, event) and not row.get(
                "redcap_repeat_instrument"
            ):
                return row
        self.rows.append({self.header[0]: record, **({"redcap_event_name": event} if event else {})})
        return self.rows[-1]

    def answer(self, form):
        content = form.get("content")
        self.requests.append((time.monotonic(), form))
        if failure := self.failures.pop("import" if "data" in form else content, None):
            return failure
        if form.get("token") != TOKEN:
            return 403, json.dumps({"error": DENIED})
        if content == "record":
            return self._import(json.loads(form["data"])) if "data" in form else self._export(form)
        if content == "formEventMapping" and self.form_events is None:
            return 400, json.dumps({"error": "You cannot export form/event mappings for classic projects"})
        return 200, json.dumps(
            {
                "project": {"is_longitudinal": int(bool(self.form_events)), "missing_data_codes": self.missing},
                "metadata": self.dictionary,
                "formEventMapping": self.form_events,
                "dag": [{"unique_group_name": group} for group in self.groups],
            }[content]
        )

    def _export(self, form):
        fields, records = (
            {value for key, value in form.items() if key.startswith(f"{part}[")} for part in ("fields", "records")
        )
        keys = self.header[0] in fields
        columns = [
            name
            for name in self.header
            if (keys if name.startswith("redcap_") else name.partition("___")[0] in fields - self.hidden)
        ]
        rows = [row for row in self.rows if not records or row[self.header[0]] in records]
        separator = form.get("csvDelimiter", self.separator) if self.heeds_separator else self.separator
        text = io.StringIO()
        writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n", delimiter=separator)
        writer.writeheader()
        writer.writerows(rows)
        return 200, text.getvalue() if rows else "\n"

    def _import(self, rows):
        if refused := [row for row in rows if row[self.header[0]] in self.locked or row.keys() - set(self.header)]:
            return 400, json.dumps({"error": f"This field is located on a form that is locked: {refused}"})
        for row in rows:
            self.row(row[self.header[0]], row.get("redcap_event_name")).update(
                {key: each for key, each in row.items() if each}
            )
        return 200, json.dumps({"count": len({row[self.header[0]] for row in rows})})


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        if self.server.hook(form, "before"):
            return
        status, text = self.server.answer(form)
        self.server.hook(form, "after")
        with suppress(OSError):
            self.send_response(status)
            self.send_header("Content-Length", str(len(body := text.encode())))
            self.send_header("Location", "/login")
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *_):
        pass
