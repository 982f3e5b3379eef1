"""A packer's workbook with kits on more than one sheet."""

import pytest

from caraway.errors import Invalid
from caraway.supply.reading import KitTable, ListOptions
from tests.service.test_packers_lists import DESIGN, HEADINGS, KITS, kit
from tests.service.test_table_meanings import workbook
from tests.support.console import as_token, words
from tests.support.forms import form_with
from tests.support.kits import BODY

OTHER_HEADINGS = ["Kit", "Treatment", "Lot", "Valid until"]


def codes(second, **options):
    data = workbook(First=[HEADINGS, kit()], Second=second)
    return [each.code for each in KitTable(data, DESIGN, ListOptions(**options), None, {}).kits()]


@pytest.mark.parametrize("above", [[OTHER_HEADINGS], [["Ref", "Drug", "Charge", "Valid until"]], []])
def test_a_second_sheet_of_kits_is_not_passed_over(above):
    with pytest.raises(Invalid) as caught:
        codes([*above, kit("K2")])
    assert caught.value.errors[0]["field"] == "sheet"
    assert "First, Second" in caught.value.errors[0]["message"]


def test_each_sheet_is_read_once_it_is_named():
    second = [OTHER_HEADINGS, kit("K2")]
    assert codes(second, sheet="First") == ["K1"]
    assert codes(second, sheet="Second", expiry="Valid until") == ["K2"]


def test_a_summary_too_narrow_for_kits_needs_no_choice():
    assert codes([["Treatment", "Lot", "Quantity"], ["active", "L1", 1]]) == ["K1"]


def test_the_console_has_the_remedy(lite):
    lite.create(BODY)
    browser = as_token(lite.as_role("supply"))
    data = workbook(First=[list(KITS), *KITS.values.tolist()], Second=[OTHER_HEADINGS, kit("K2")])

    def send(**typed):
        form = form_with(browser.get("/console/trials/t/kits"), "Import")
        return words(browser.post(form.action, data=form.untouched() | typed, files={"file": ("list.xlsx", data)}))

    assert "must say which sheet to read" in send()
    assert lite.items("kits") == []
    assert "New kits at the depot: 20" in send(sheet="First")
