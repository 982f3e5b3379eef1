"""A refusal in the words of the page that it came from, and not those of the API."""

import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from caraway.errors import PatientConflict, Refusal

SENTENCES = {
    "trial_full": "The trial has all the patients that were planned, so nobody more can be randomised.",
    "trial_paused": "The trial is paused, so nobody can be randomised. The trial's manager can say why.",
    "unavailable": "The service is busy, or cannot reach its records. Try again in a moment: that never randomises "
    "anyone twice. If it goes on, tell the trial's manager.",
    "ledger_damaged": "This trial's records are damaged, so nothing can be read or recorded. Tell the trial's manager "
    "and the service's administrator at once. Emergency unblinding still works.",
    "stock_unchecked": "No kit can be drawn just now: the records were restored from a backup, and the shelves have to "
    "be checked against them. The trial's manager resumes the trial once that is done.",
    "key_unavailable": "Nobody can be randomised until the service's administrator has put its keys right. Tell the "
    "trial's manager. Responses and emergency unblinding still work.",
}
PHRASES = {
    r"name (another|it) with \w+=COLUMN": r"name \1 under Reading options",
    r", or give an empty exposure= to take all as 1": "",
    r"with decimal=point or decimal=comma": "under Reading options",
    r"give encoding=cp1252 or such": "give its encoding, such as cp1252, under Reading options",
    r"give ids=as_written": "tick the box for that under Reading options",
    r"say so with (same_person|no_kit)": "tick the box for that",
    r"incomplete=skip": "a box under Reading options",
    r", which takes: .*": "",
    r"^of the outcome .+? (must|is) ": r"\1 ",
    r"is not a known field": "does not apply here",
    r"a finite number": "a number",
    r"must be a whole number$": "must be a whole number, in digits alone",
    r"the design's max_patients\. An amendment.*": "a planned size. An administrator can set it under Manage.",
    r"the design's monitoring\.max_events\. An amendment.*": "a planned number of events. An administrator can set it "
    "under Manage.",
    r"the arm's max_patients": "the arm's planned size",
    r"the arm's max_events": "the arm's planned events",
    r"\bmax_patients\b": "the planned size",
    r"\b(monitoring\.)?max_events\b": "the planned events",
    r"(, but text was sent)(: leave out the quotation marks)?": "",
    r"1 to (\d+) characters, without control characters": r"filled in, with at most \1 characters of plain text",
}
#: For fields that have no label of their own on the page.
PLACES = {"body": "The form", "confirmed": "The checklist", "sign_in": "Your sign-in", "id": "The id"}


def sentence(refusal: Refusal, to_administrator: bool) -> str:
    if refusal.code in ("key_unavailable", "ledger_damaged") and to_administrator:
        return refusal.detail
    if refusal.detail == PatientConflict.title():
        return (
            "That id is in use already, here or at another site. Check it. If this patient may have been randomised "
            "before, do not give them a new id: ask the trial's manager."
        )
    return SENTENCES.get(refusal.code) or message(refusal.detail)


def message(text: str) -> str:
    for pattern, words in PHRASES.items():
        text = re.sub(pattern, words, text)
    return text


def place(error: Mapping[str, Any], labels: Mapping[str, tuple[str, str]]) -> tuple[str, str | None]:
    """What to call the place of a fault, and the id of its field if the page has one."""
    if "field" not in error:
        text = ", ".join(f"{key} {error[key]}" for key in ("row", "column") if key in error)
        return text[:1].upper() + text[1:], None
    path = error["field"].split(".")
    for end in range(len(path), 0, -1):
        if found := labels.get(".".join(path[:end])):
            return found
    text = " ".join(f"{int(part) + 1}," if part.isdecimal() else part for part in path).replace("_", " ").rstrip(",")
    return PLACES.get(error["field"], text[:1].upper() + text[1:]), None


def typed(action: str, form: Mapping[str, str]) -> list[tuple[str, str]]:
    """What a form that was never saved was for, and held."""
    address = urlsplit(action)
    query = dict(parse_qsl(address.query))
    shown = {"id": "Id", "value": "Response"}
    rows = [("Form", query.pop("action", address.path.rpartition("/")[2]).replace("_", " ")), *query.items()]
    inner = ("csrf", "opened", "key", "as", "form", "checked", "design", "sample", "shown", "was", "confirmed")
    rows += [(name, text) for name, text in form.items() if text and name.partition(".")[0] not in inner]
    return [(shown.get(name) or place({"field": name.removeprefix("covariates.")}, {})[0], text) for name, text in rows]
