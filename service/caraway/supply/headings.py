"""Which of a packer's columns hold a kit's code, arm, lot and expiry."""

import re
from itertools import product

from caraway.design.columns import heading
from caraway.design.fields import fold, listing
from caraway.errors import Invalid
from caraway.formats.tables.sheets import Sheet

COLUMNS = ("code", "arm", "lot", "expiry")


def _joined(firsts: str, lasts: str) -> list[str]:
    """Each of the first phrases alone, and before each of the last. Commas part the phrases."""
    pairs = product(firsts.split(", "), ["", *lasts.split(", ")])
    return [f"{first} {last}".strip() for first, last in pairs]


_NUMBER = "number, no, no., nr, num, #, id, code"
#: A sequence or randomisation number is not among them, as that is not what the label shows.
USUAL_HEADINGS = {
    "code": ["code", *_joined("kit, pack, medication, med, medication kit, bottle, box, carton", _NUMBER)],
    "arm": [
        *_joined("arm, treatment, treatment arm, treatment group, trt, kit type, pack type", "name, code, description"),
        *("allocation", "group", "product", "contents"),
    ],
    "lot": _joined("lot, batch, lot/batch, batch/lot, packaging lot, packaged lot, label lot", _NUMBER),
    "expiry": [
        *_joined("expiry, expiration, exp, exp., expires, use by", "date"),
        *_joined("new expiry, revised expiry, updated expiry, extended expiry", "date"),
        "date of expiry",
    ],
}
ALL_HEADINGS = [
    spelling for titles in USUAL_HEADINGS.values() for title in titles for spelling in (title, title.replace(" ", ""))
]


def _bare(title: str) -> str:
    """Without punctuation, or a note such as (MM/YYYY)."""
    return re.sub(r"\(.*\)|[_:*/]", "", heading(title))


def _candidates(sheet: Sheet, name: str, taken: set[str]) -> list[str]:
    free = [title for title in sheet.header if heading(title) not in taken]
    usual = set(map(_bare, USUAL_HEADINGS[name]))
    own = [title for title in free if heading(title) == name]
    # In a packer's own layout, Code beside Kit Number may be a randomisation code. A wrong arm column is noticed.
    is_our_layout = set(COLUMNS) <= set(map(heading, sheet.header))
    if own and (is_our_layout or name == "arm"):
        return own
    return [title for title in free if _bare(title) in usual]


def usual_column(header: list[str], name: str) -> str | None:
    """The one column that has a usual heading for this, if just one has."""
    usual = set(map(_bare, USUAL_HEADINGS[name]))
    titles = [title for title in header if _bare(title) in usual]
    return titles[0] if len(titles) == 1 else None


def find_columns(sheet: Sheet, named: dict[str, str]) -> dict[str, str]:
    """The title of each column. One that is `named` comes first, then our own layout, then a usual heading."""
    taken = set(map(heading, named.values()))
    if len(taken) < len(named):
        raise Invalid.field(list(named)[-1], "must be a column of its own, but one column is named for two things")
    found = {}
    errors = []
    for name in COLUMNS:
        if name in named:
            titles = [] if sheet.find(named[name]) is None else [named[name]]
        else:
            titles = _candidates(sheet, name, taken)
        if len(titles) == 1:
            found[name] = titles[0]
            continue
        if len(titles) > len(set(map(fold, titles))):
            message = f"has more than one column called {titles[0]}; put blocks of kits one under another"
        elif titles:
            message = f"could be any of {listing(titles)}; name it with {name}=COLUMN"
        else:
            message = f"is not among the columns ({sheet.listed}); name another with {name}=COLUMN"
        errors.append({"row": sheet.header_row, "column": named.get(name, name), "message": message})
    if errors:
        raise Invalid(errors)
    return found
