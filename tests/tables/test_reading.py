import io
import zipfile
from datetime import datetime

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from caraway.design import Design
from caraway.errors import Invalid, Refusal, TooLarge
from caraway.formats.tables.records import Table, TableOptions
from tests.support.api import design
from tests.support.trials import categorical, continuous

DESIGN = Design.parse(
    design(
        covariates=[
            continuous("body_weight"),
            categorical("town", "Zürich", "none", "NA"),
            categorical("smoker", "no", "yes"),
        ]
    )
)
CLEAN = (
    "patient_id,arm,body_weight,town,smoker,response\n"
    "007,control,61.5,Zürich,no,1\n"
    "010,treatment,1200,none,yes,\n"
    "123,control,-0.25,NA,no,0\n"
)
EXPECTED = [
    ("007", "control", {"body_weight": 61.5, "town": "Zürich", "smoker": "no"}, (1, 1)),
    ("010", "treatment", {"body_weight": 1200, "town": "none", "smoker": "yes"}, None),
    ("123", "control", {"body_weight": -0.25, "town": "NA", "smoker": "no"}, (0, 1)),
]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
LINES = CLEAN.splitlines()


def read(data, **options):
    data = data.encode() if isinstance(data, str) else data
    table = Table(data, DESIGN, TableOptions(**options), LINES[0].split(","))
    rows = list(
        zip(table.ids(), table.names("arm", DESIGN.check_arm), table.covariates(), table.outcomes(), strict=True)
    )
    table.finish()
    return rows


def workbook(change=lambda sheet: None):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Data")
    for row in (["Export of 3 patients"], [], LINES[0].split(",")):
        sheet.append(row)
    for patient, arm, covariates, outcome in EXPECTED:
        sheet.append(
            [
                int(patient),
                arm,
                covariates["body_weight"],
                covariates["town"],
                covariates["smoker"] == "yes",
                outcome and outcome[0],
            ]
        )
        sheet.cell(sheet.max_row, 1).number_format = "000"
    change(sheet)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def quoted(line):
    return ",".join(f'"{cell}"' for cell in line.split(","))


SAME = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac-roman", "cp850")
    },
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons and decimal commas": SEMICOLONS,
    "declared separator": "sep=;\n" + SEMICOLONS,
    "quoted decimal commas": CLEAN.replace("61.5", '"61,5"').replace("-0.25", '"-0,25"'),
    "thousands": SEMICOLONS.replace("1200", "1.200,0"),
    "title and empty rows": "Trial export, March\n\n" + CLEAN.replace("\n010", "\n,,,,,\n\n010") + "\n\n",
    "R's write.csv": "\n".join(quoted(f"{index or ''},{line}") for index, line in enumerate(LINES)),
    "R's write.table": "\n".join(quoted(f"{index},{line}" if index else line) for index, line in enumerate(LINES)),
    "case and spaces": CLEAN.upper().replace(",", " ,\u00a0").replace("BODY_WEIGHT", "Body weight"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    **{f"{word} for missing": CLEAN.replace("yes,\n", f"yes,{word}\n") for word in ("NA", ".", "#N/A")},
    "truth words": CLEAN.replace("no,1", "FALSE,Yes").replace("no,0", "false,NO").replace("yes,", "TRUE,"),
    "ids kept as formulas": CLEAN.replace("007", '="007"'),
    "xlsx": workbook(),
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_as_people_save_it_reads_as_the_clean_one(name):
    assert read(SAME[name]) == EXPECTED


AMBIGUOUS = {
    "thousands or decimals": (CLEAN.replace("1200", '"1,200"'), "row 3, column body_weight: .*decimal=point"),
    "the same with semicolons": (SEMICOLONS.replace("1200", "1.200"), "row 3, column body_weight: .*decimal=point"),
    "both marks": (SEMICOLONS.replace("-0,25", "-0.25"), "row 4, column body_weight: does not use the decimal comma"),
    "an unquoted decimal comma": (CLEAN.replace("61.5", "61,5"), "row 2: has 7 cells"),
    "a short row": (CLEAN.replace("1200,", ""), "row 3: has 5 cells"),
    "units": (CLEAN.replace("61.5", "61.5 kg"), "row 2, column body_weight: must be a number"),
    "Python's numbers": (CLEAN.replace("1200", "1_200"), "row 3, column body_weight"),
    "an open quote": (CLEAN.replace("010", '"010'), "row 3: has a quotation mark"),
    "a repeated column": (CLEAN.replace("response", "response,Response"), "row 1, column response: .*more than one"),
    "a mangled id": (CLEAN.replace("123", "1.23E+11"), "row 4, column patient_id: .*rewritten"),
    "an id in an unnamed code page": (
        CLEAN.replace("123", "Ø3").encode("cp1252"),
        "row 4, column patient_id: .*encoding=",
    ),
    "ditto marks": (
        CLEAN.replace("response", "response,note")
        .replace("1\n", '1,"\n')
        .replace("yes,", 'yes,,"')
        .replace("no,0", "no,0,"),
        "row 2: has a quoted cell",
    ),
    "an unheaded last column": (
        CLEAN.replace(",response", "")
        .replace(",", "\t")
        .replace("smoker", "response\tsmoker")
        .replace("\t1\n", "\t1\t1\n")
        .replace("yes\t", "yes\t1\t1")
        .replace("\t0\n", "\t0\t1\n"),
        "row 2: has 7 cells",
    ),
    "an id in a format": (
        workbook(lambda sheet: setattr(sheet["A4"], "number_format", '"P-"000')),
        "row 4, column patient_id",
    ),
    "an error value": (CLEAN.replace("123", "#REF!"), "row 4, column patient_id"),
    "an old workbook": (b"\xd0\xcf\x11\xe0" + bytes(100), "save it as CSV"),
    "nothing": (b"", "is empty"),
    "a date": (
        workbook(lambda sheet: sheet.__setitem__("C4", datetime(2020, 5, 1))),
        "row 4, column body_weight: is a date",
    ),
    "an unsaved formula": (
        workbook(lambda sheet: sheet.__setitem__("F5", "=1")),
        "row 5, column response: is a formula",
    ),
    "two sheets": (workbook(lambda sheet: sheet.parent.copy_worksheet(sheet)), "sheet: must say which"),
}


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_what_is_ambiguous_is_refused_with_its_place_and_cause(name):
    data, message = AMBIGUOUS[name]
    with pytest.raises(Invalid, match=message):
        read(data)


def test_an_option_settles_each_ambiguity():
    assert read(AMBIGUOUS["thousands or decimals"][0], decimal="point") == EXPECTED
    assert read(AMBIGUOUS["two sheets"][0], sheet="data") == EXPECTED
    assert read(AMBIGUOUS["an id in an unnamed code page"][0], encoding="cp1252")[2][0] == "Ø3"


def test_a_sheet_that_is_mostly_gaps_is_refused():
    with pytest.raises(TooLarge):
        read(workbook(lambda sheet: [sheet.cell(row, 16_000, 1) for row in range(7, 700)]))


def mutations(original):
    edit = st.tuples(
        st.integers(0, len(original)),
        st.integers(0, 4),
        st.binary(max_size=4) | st.sampled_from([b'"', b",", b";", b"\n", b"\r", b"e999", b"9" * 400]),
    )

    def apply(edits):
        data = original
        for at, length, inserted in edits:
            data = data[:at] + inserted + data[at + length :]
        return data

    return st.lists(edit, min_size=1, max_size=4).map(apply)


def repacked(sheet_xml):
    with zipfile.ZipFile(io.BytesIO(SAME["xlsx"])) as source, zipfile.ZipFile(saved := io.BytesIO(), "w") as target:
        for name in source.namelist():
            target.writestr(name, sheet_xml if name.endswith("sheet2.xml") else source.read(name))
    return saved.getvalue()


SHEET_XML = zipfile.ZipFile(io.BytesIO(SAME["xlsx"])).read("xl/worksheets/sheet2.xml")
SEEDS = [CLEAN.encode(), SEMICOLONS.encode("cp1252"), SAME["utf-16"], SAME["xlsx"]]


@settings(max_examples=600)
@given(st.one_of(st.binary(max_size=200), *map(mutations, SEEDS), mutations(SHEET_XML).map(repacked)))
def test_a_damaged_file_is_read_validly_or_refused(data):
    try:
        rows = read(data)
    except Refusal as refusal:
        assert refusal.status in (413, 422)
    else:
        assert all(arm in DESIGN.arms and outcome in (None, (0, 1), (1, 1)) for _, arm, _, outcome in rows)
