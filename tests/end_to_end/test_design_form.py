"""The design form in Chromium, where the style sheet decides which of an outcome's fields are asked for."""

import pytest

from tests.support.api import TOKEN, ok
from tests.support.browser import Person

pytestmark = pytest.mark.slow

WINDOW = "Settled after, in days"
GAP = "Longest gap between visits, in days"


def test_an_outcome_is_asked_what_suits_its_family(browser, serve, sqlite_url):
    server = serve(sqlite_url)
    admin = Person(browser, server.url, TOKEN)
    admin.click("New trial")
    admin.page.wait_for_url("**/new")
    admin.page.wait_for_load_state()

    def asked():
        return admin.page.locator(".timing label").locator("visible=true").all_inner_texts()

    assert asked() == []
    admin.fill(Id="t", Arms="usual\nnew", Family="binomial", Which_response_is_better="higher")
    assert asked() == [WINDOW]
    admin.fill(**{WINDOW: "90"})
    admin.fill(Family="exponential")
    assert asked() == [GAP, "Unit"]
    admin.fill(**{GAP: "90"}, Unit="months")

    admin.click("Further outcomes: early ones, secondary ones and harms")
    early = admin.page.get_by_role("group", name="Further outcome 1", exact=True)
    admin.fill(early, Short_name="week_8", Family="binomial", Which_is_better="higher", **{WINDOW: "56"})
    admin.fill(Which_outcome_steers_the_allocation="0")
    admin.sees("always decides", "new-outcomes")

    # The window that was typed for the first family comes back into sight, to be emptied.
    admin.click("Review the design")
    admin.sees("must be empty for times to an event")
    admin.page.locator('[name="response.window_days"]').fill("")
    admin.click("Review the design")
    admin.sees("Steers the allocation", "review-outcomes")
    admin.click("Create the trial")
    admin.page.wait_for_url("**/trials/t")
    design = ok(server.api.get("/v1/trials/t"))
    assert (design["response"]["visit_gap_days"], design["allocation"]["outcome"]) == (90, "week_8")
