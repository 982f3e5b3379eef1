"""What a packer's list says beside a kit's code, arm, lot and expiry, or in their place."""

import pytest

from caraway.errors import Invalid
from tests.service.test_packers_lists import HEADINGS, kit, read


def refusal(*rows, **options):
    with pytest.raises(Invalid) as caught:
        read(*rows, **options)
    return caught.value.errors[0]


def test_a_column_called_code_does_not_displace_the_kit_number():
    header = [*HEADINGS, "Code"]
    row = [*kit(), "R17"]
    assert "code=COLUMN" in refusal(row, header=header)["message"]
    assert read(row, header=header, code="Kit Number")[0][0] == "K1"


def test_our_own_layout_is_read_whatever_stands_beside_it():
    assert read([*kit(), "17"], header=["code", "arm", "lot", "expiry", "box"])[0][0] == "K1"


def test_a_revised_expiry_is_not_passed_over():
    header = [*HEADINGS, "Revised Expiry Date"]
    row = [*kit(), "2098-01-31"]
    assert "expiry=COLUMN" in refusal(row, header=header)["message"]
    assert read(row, header=header, expiry="Revised Expiry Date")[0][3] == "2098-01-31"


def test_blocks_side_by_side_get_a_remedy_that_can_be_followed():
    assert "one under another" in refusal([*kit(), *kit("K2")], header=HEADINGS * 2)["message"]


@pytest.mark.parametrize(
    ("title", "usable", "unusable"),
    [
        ("Released", "Y", "N"),
        ("QP Released (Y/N)", "Yes", "No"),
        ("Damaged?", None, "x"),
        ("Quarantined", 0, 1),
        ("QC Status", "Passed", "Failed"),
        ("Status", "Released", "Hold"),
    ],
)
def test_a_kit_that_the_packer_rules_out_is_refused(title, usable, unusable):
    header = [*HEADINGS, title]
    rows = [[*kit(), usable], [*kit("K2"), unusable]]
    fault = refusal(*rows, header=header)
    assert fault["row"] == 3
    assert title in fault["message"]
    assert len(read(rows[0], header=header)) == 1


@pytest.mark.parametrize("lot", ["-", "TBD", "same", '"', "As above", "'240105"])
def test_a_lot_that_no_recall_would_find_is_queried(lot):
    assert "as_written" in refusal(kit(lot=lot))["message"]
    assert read(kit(lot=lot), ids="as_written")[0][2] == lot
