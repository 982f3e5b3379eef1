"""Signs in a table that it does not mean what it seems to."""

import pytest

from tests.service.test_table_meanings import Trial, upload
from tests.support.api import faults
from tests.support.console import as_token, words


@pytest.mark.parametrize(("cells", "is_queried"), [("Y,,Y,", True), ("Y,N,Y,", False), ("Y,Y,Y,Y", False)])
def test_the_check_points_out_a_column_with_only_one_answer_and_gaps(lite, cells, is_queried):
    Trial(lite)
    rows = [f"P{number},{cell}" for number, cell in enumerate(cells.split(","), 1)]
    page = upload(as_token(lite), "upload", "\n".join(["patient_id,response", *rows]), dry_run="true")
    assert "Outstanding" in words(page)
    assert ("every answer is the same" in words(page)) == is_queried


def test_a_value_from_before_treatment_is_not_taken_for_the_response(lite):
    reply = Trial(lite, "gaussian").send("patient_id,when,response / P1,Pre-treatment,4 / P2,Post-treatment,5")
    assert "`rows`" in faults(reply)[2, "when"]
