"""Why a table was refused, with a remedy that the page has. The reader's own words are those of the API."""

import re
from typing import Any

from caraway.errors import Refusal
from caraway.formats.dates import SAY_ORDER

#: What the mapping page calls its controls.
NOT_APPLICABLE = "“Codes that mean an empty cell”"
MISSING = "“Codes for a missing value”"
ANY_PAGE = {
    r" \(with curl, .*?\)": "",
    r"; send the file itself as the body of the request": "; choose a file that holds the table",
    r"send CSV": "choose CSV",
}
UPLOAD_PAGE = {
    r"name another with response=COLUMN, and a further outcome with outcome=NAME": "name another under Reading "
    "options, and choose a further outcome under Outcome",
    r"with \w+=COLUMN": "under Reading options",
    r"give an empty response= to import no responses": "tick “Import the patients with no responses” there",
    r"(give )?an empty exposure= to take (all|its exposures) as 1": "tick “Take every exposure as 1” under Reading "
    "options",
    r"outcome= names another": "another is chosen under Outcome",
    r"needs outcome=NAME beside it": "needs a choice under Outcome",
    re.escape(SAY_ORDER): ", or choose its form under Reading options",
    r"send (this table|later responses) as a batch( of responses)?": r"upload \1 as “Responses of enrolled patients”",
    r"store it afresh": "{mapping} has to be built afresh",
    r"(with a mapping's `\w+`|in the mapping's `rows`)": "in {mapping}",
    r"a mapping's `rows` can choose": "{mapping} can choose the row",
    r"a mapping can": "{mapping} can",
    r"in the mapping's `not_applicable` or `missing`": "as an empty cell or as missing, in {mapping}",
    r"in the mapping's `not_applicable`": "as an empty cell in {mapping}",
    r"or in `missing`": "or as missing",
    r"give the mapping the events' dates as .*": "name each date of an event, and each of a contact, in {mapping}",
}
MAPPING_PAGE = {
    r"(with a mapping's|in the mapping's) `rows`": "under “Only rows where”",
    r"a mapping's `rows` can choose": "choose the row under “Only rows where”",
    r"with a mapping's `values`": "under “Columns and codes”",
    r"(name another with \w+=COLUMN|a mapping can name another)": "choose its column under “Columns and codes”",
    r"a mapping can (say what it means|give other codes)": "say what each code means under “Columns and codes”",
    r"in the mapping's `not_applicable`": f"under {NOT_APPLICABLE}",
    r"(in )?`missing`": f"under {MISSING}",
    r"give the mapping the events' dates as .*": "choose it under “Another date of an event” or “Another date of "
    "contact”",
    r"needs `otherwise`, ": "needs a choice under “Where the later date is empty, use”, ",
    r"must be left out, as it follows from `earliest`": "must be “Not in this file”, as the events' dates tell it",
    r"with decimal=point or decimal=comma": "under “Decimal mark”",
    re.escape(SAY_ORDER): ", or choose its form under “Dates”",
    r"give ids=as_written": "tick the box for that when you upload it",
    r"name it with exposure=COLUMN, or .*": "choose it under “Columns and codes”",
}


def _reworded(text: str, phrases: dict[str, str]) -> str:
    for pattern, words in (ANY_PAGE | phrases).items():
        text = re.sub(pattern, words, text)
    return text


def _with_messages(refusal: Refusal, phrases: dict[str, str]) -> Refusal:
    errors: list[dict[str, Any]] = [
        error | {"message": _reworded(error["message"], phrases)} for error in refusal.errors
    ]
    refusal.errors = errors
    return refusal


def on_upload_page(refusal: Refusal, may_build_mappings: bool) -> Refusal:
    mapping = "a mapping (see “build a mapping” below)" if may_build_mappings else "a mapping from the trial's manager"
    return _with_messages(refusal, {pattern: words.format(mapping=mapping) for pattern, words in UPLOAD_PAGE.items()})


def on_mapping_page(refusal: Refusal) -> Refusal:
    return _with_messages(refusal, MAPPING_PAGE)


def problem_on_mapping_page(problem: str) -> str:
    return _reworded(problem, MAPPING_PAGE)
