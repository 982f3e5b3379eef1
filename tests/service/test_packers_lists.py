"""Kit lists as packers send them."""

import io
from datetime import date

import openpyxl
import pytest
from typer.testing import CliRunner

from caraway.cli import kits as commands
from caraway.design import Design
from caraway.errors import Invalid
from caraway.formats.tables.mappings import Mapping
from caraway.supply.reading import KitTable, ListOptions
from tests.end_to_end.test_redcap import client_of
from tests.support.api import faults, ok, refused
from tests.support.bundles import assert_sound
from tests.support.console import as_token, words
from tests.support.forms import form_with
from tests.support.kits import ARMS, BODY, kit_list

DESIGN = Design.parse(BODY)
HEADINGS = ["Kit Number", "Treatment", "Lot Number", "Expiry Date"]
KITS = kit_list(ARMS, 10)


def workbook(*rows):
    """A cell may be a pair of a value and its format. A sheet of notes comes first."""
    book = openpyxl.Workbook()
    book.active.append(["Packed for the trial t"])
    page = book.create_sheet("List")
    for number, row in enumerate(rows, 1):
        for place, content in enumerate(row, 1):
            value, shown = content if isinstance(content, tuple) else (content, None)
            cell = page.cell(number, place, value)
            if shown:
                cell.number_format = shown
    book.save(file := io.BytesIO())
    return file.getvalue()


def read(*rows, header=HEADINGS, mapping=None, **options):
    source = KitTable(workbook(header, *rows), DESIGN, ListOptions(**options), mapping and Mapping.parse(mapping), {})
    return [(kit.code, *kit.contents) for kit in source.kits()]


def kit(code="K1", arm="active", lot="L1", expiry="2099-06-30"):
    return [code, arm, lot, expiry]


@pytest.mark.parametrize(
    "expiry",
    [
        *("2096-FEB-29", "2096FEB29", "FEB 2096", "February 2096", "2096-Feb", "FEB2096", "02/2096", "2.2096"),
        *("2096-02", "2096/02", "EXP: 02-2096", "29 February 2096", "Feb 29, 2096", "29FEB2096", "20960229", 20960229),
        "2096-02-29T00:00:00Z",
        date(2096, 2, 29),
        (date(2096, 2, 29), "[$-409]d\\-mmm\\-yy;@"),
        *((date(2096, 2, 1), shown) for shown in ("mmm-yy", "mm/yyyy", '"End of "mmmm yyyy', "[Red]yyyy\\-mm")),
    ],
)
def test_an_expiry_is_read_as_the_label_means_it(expiry):
    assert read(kit(expiry=expiry)) == [("K1", "active", "L1", "2096-02-29")]


def test_a_date_cell_that_shows_the_first_of_the_month_means_the_first():
    rows = [kit(expiry=(date(2096, 2, 1), "dd/mm/yyyy")), kit("K2", expiry=(date(2096, 2, 1), "mmm-yy"))]
    assert [each[3] for each in read(*rows)] == ["2096-02-01", "2096-02-29"]


@pytest.mark.parametrize(
    ("rows", "remedy"),
    [
        *(([kit(expiry=cell)], "2030-06") for cell in ("Jun-30", "30-JUN-30", "06/30", 47664, 2030.1, "300630")),
        ([kit(expiry=(date(2096, 6, 30), "d-mmm"))], "shows no year"),
        ([kit(expiry="01/06/2096")], "dmy"),
        ([kit(expiry="13/2096")], "exists"),
        ([kit(expiry="2930-06")], "check its year"),
        ([kit(lot="24E05")], "as_written"),
        ([kit(lot="1-Mar")], "as_written"),
        *(([kit(**{name: f"240{mark}105"})], "thousands") for name in ("code", "lot") for mark in ".,\u00a0'"),
        ([kit(lot="2.40E+06")], "what the label shows"),
        ([kit(lot=(2400000, "0.00E+00"))], "make the column text"),
        ([kit(lot=date(2024, 3, 1))], "what the label shows"),
        ([kit(lot="#REF!")], "error value"),
        ([kit(lot="0123"), kit("K2", lot=123)], "leading zeros"),
        ([kit(), kit("K2", lot=None)], "merged cells"),
        ([kit(), ["Total", None, None, 1]], "delete any row"),
        ([kit("1001-1050"), kit("1051-1100")], "give each kit a row"),
        ([kit(arm="A")], "mapping"),
    ],
)
def test_what_could_be_misread_is_refused_with_a_remedy(rows, remedy):
    with pytest.raises(Invalid) as caught:
        read(*rows)
    assert remedy in caught.value.errors[0]["message"]


def test_dates_that_a_spreadsheet_half_converted_are_refused():
    with pytest.raises(Invalid, match="changed places"):
        read(kit(expiry=date(2096, 1, 6)), kit("K2", expiry="30/06/2096"), dates="dmy")


def test_codes_and_lots_are_taken_as_written_on_request_but_never_a_spreadsheets_number():
    assert read(kit("12E45", lot="24E05"), ids="as_written") == [("12E45", "active", "24E05", "2099-06-30")]
    assert read(kit((12, "0000"), lot=240105))[0][::2] == ("0012", "240105")
    with pytest.raises(Invalid, match="what the label shows"):
        read(kit("12E45", lot="2.40E+06"), ids="as_written")


@pytest.mark.parametrize(
    "header",
    [
        ["Kit No.", "Kit Type", "Batch #", "Exp. Date (YYYY-MM-DD)"],
        ["PackID", "TRT", "Lot/Batch No", "Use by"],
        ["Medication\nnumber", "Treatment group", "LOT", "Expiration date:"],
    ],
)
def test_usual_headings_are_known_and_a_repeated_header_is_no_kit(header):
    assert [each[0] for each in read(kit(), header, kit("K2"), header=header)] == ["K1", "K2"]


def test_of_two_columns_that_could_be_meant_one_must_be_named():
    table = {"header": [*HEADINGS, "Batch"]}
    with pytest.raises(Invalid, match="lot=COLUMN"):
        read([*kit(), "B7"], **table)
    assert read([*kit(), "B7"], lot="batch", **table)[0][2] == "B7"
    assert read([*kit(), "B7"], mapping={"columns": {"lot": "Batch"}}, **table)[0][2] == "B7"


def test_a_kit_that_the_packer_calls_unusable_is_not_listed():
    rows = [[*kit(), "Released"], [*kit("K2"), "QC sample"], [*kit("K3"), "Not damaged"]]
    table = {"header": [*HEADINGS, "Kit Status"]}
    with pytest.raises(Invalid) as caught:
        read(*rows, **table)
    assert [error["row"] for error in caught.value.errors] == [3]
    assert len(read(*rows, mapping={"rows": {"arm": {"Kit Status": "released"}}}, **table)) == 1


def test_a_list_is_previewed_and_then_stored_by_a_mapping_and_a_recall_finds_its_lot(lite):
    lite.create(BODY)
    supply = lite.as_role("supply")
    columns = {"code": "Label", "arm": "Fill"}
    ok(lite.put("mappings/packer", {"columns": columns, "values": {"arm": {"P": ARMS[0], "A": ARMS[1]}}}), 201)
    rows = [[each.code, each.arm[0], "24E05", (date(2099, 6, 1), "mmm-yy"), 1] for each in KITS.itertuples()]
    data = workbook(["Kit list"], [], ["Label", "Fill", "Lot Number", "Expiry Date", "Seq"], *rows)
    options = {"mapping": "packer", "ids": "as_written"}
    assert "packer" in faults(supply.upload(data, "kits", mapping="other"))["mapping"]
    refused(lite.as_role("manager").upload(data, "kits", dry_run=True, **options), 403, "forbidden")
    checked = ok(supply.upload(data, "kits", dry_run=True, **options))
    preview = checked["preview"]
    assert (checked["imported"], lite.items("kits"), preview["arms"]) == (20, [], dict.fromkeys(ARMS, 10))
    assert preview["lots"] == [{"lot": "24E05", "expiry": "2099-06-30", "written": "2099-06-01", "kits": 20}]
    assert (preview["ignored_columns"], preview["first_code"]) == (["Seq"], KITS.code.min())
    assert ok(supply.upload(data, "kits", **options), 201)["imported"] == 20
    assert {each["code"]: each["arm"] for each in supply.items("kits")} == dict(zip(KITS.code, KITS.arm, strict=True))
    assert ok(supply.upload(data, "kits", mapping="packer"))["unchanged"] == 20
    ok(supply.post("kit-statuses", {"lot": "24E05", "status": "recalled", "reason": "Mould"}))
    assert (2, "lot") in faults(supply.upload(kit_list(ARMS, 10, seed=1, lot="2.40E+06"), "kits"))
    assert ok(supply.upload(kit_list(ARMS, 10, seed=1, lot="24E05"), "kits", dry_run=True))["recalled"] == 20
    assert_sound(lite)


def test_a_list_that_has_lost_its_leading_zeros_does_not_bring_the_same_kits_in_again(lite):
    lite.create(BODY)
    digits = KITS.code.str[1:]
    ok(lite.upload(KITS.assign(code="0" + digits), "kits"), 201)
    assert "leading zeros" in faults(lite.upload(KITS.assign(code=digits), "kits"))[2, "code"]


def test_the_console_has_each_remedy_that_it_names_and_withholds_arms_until_asked(lite):
    lite.create(BODY)
    data = KITS.assign(lot="24E05", expiry="30/06/2099").rename(columns={"code": "Label"}).to_csv(index=False)

    def send(browser, path="kits", **typed):
        form = form_with(browser.get(f"/console/trials/t/{path}"), "Import")
        return words(browser.post(form.action, data=form.untouched() | typed, files={"file": ("list.csv", data)}))

    supply = as_token(lite.as_role("supply"))
    for typed in ({}, {"heading.code": "Label"}):
        page = send(supply, **typed)
        assert ("under Reading options" in page, "=" in page, "`" in page) == (True, False, False)
    options = {"heading.code": "Label", "dates": "dmy", "ids": "as_written"}
    admin = as_token(lite)
    for browser, path, sees in ((supply, "kits", True), (admin, "kits", False), (admin, "kits?arms=1", True)):
        page = send(browser, path, dry_run="yes", **options)
        assert ("2099-06-30" in page, "Kits of active: 10" in page, lite.items("kits")) == (True, sees, [])
    assert "New kits at the depot: 20" in send(supply, **options)


def test_the_command_names_its_own_options(lite, tmp_path, monkeypatch):
    lite.create(BODY)
    monkeypatch.setattr(commands, "connected", lambda _: client_of(lite))
    KITS.assign(lot="24E05").to_csv(file := tmp_path / "list.csv", index=False)
    command = ["import", "t", str(file)]
    assert "--ids as_written" in str(CliRunner().invoke(commands.app, command).exception)
    shown = CliRunner().invoke(commands.app, [*command, "--ids", "as_written", "--dry-run"]).output
    assert ("24E05" in shown, "Nothing was stored" in shown, lite.items("kits")) == (True, True, [])
