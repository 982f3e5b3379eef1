"""A commit that waited in vain for the standby is visible once the primary restarts, and still lost in a failover."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.api import Api, impatient, ok, refused
from tests.support.bundles import assert_sound
from tests.support.clusters import await_standby, replicated, until

pytestmark = pytest.mark.slow

WHY, NEW = {"reason": "For the test"}, {"id": "new", "covariates": {"age": 50, "sex": "male"}}
IMPORT = "patient_id,arm,age,sex,response\nnew,control,50,male,1\n"

# A site's where it may be: an administrator's reads go into the access log, and that commit would hide the fault.
WRITES = {
    "enrolment": lambda admin, site: site.post("patients", NEW),
    "response": lambda admin, site: site.respond("waiting", 1),
    "batch": lambda admin, site: site.upload("patient_id,response\nwaiting,1\n", "responses/batch"),
    "correction": lambda admin, site: site.put("patients/done/response", {"value": 0, **WHY}),
    "retraction": lambda admin, site: site.put("patients/done/response", {"value": None, **WHY}),
    "covariates": lambda admin, site: site.put("patients/done/covariates", {"covariates": {"age": 60}, **WHY}),
    "withdrawal": lambda admin, site: site.post("patients/done/withdrawal", WHY),
    "error": lambda admin, site: site.post("patients/done/randomisation-error", WHY),
    "unblinding": lambda admin, site: site.post("patients/done/unblinding", WHY),
    "manual": lambda admin, site: admin.post("manual-allocations", {**NEW, "arm": "control", **WHY}),
    "import": lambda admin, site: admin.upload(IMPORT),
    "amendment": lambda admin, site: admin.post("amendments", {"max_patients": 99, **WHY}),
    "pause": lambda admin, site: admin.post("pause", WHY),
    "resume": lambda admin, site: admin.post("resume", WHY),
    "close": lambda admin, site: admin.post("close", WHY),
    "revocation": lambda admin, site: admin.request("DELETE", f"/v1/tokens/{site.token_id}"),
}
#: Other ways in which a site learns the arm of the patient whose enrolment got 503.
READS = {
    "reading back": lambda admin, site: site.get("patients/new"),
    "listing": lambda admin, site: site.get("patients"),
}
REQUESTS = WRITES | READS


def trial_of(request):
    return request if request in WRITES else "enrolment"


def prepare(http, trial):
    """Each write has its own trial, as a commit that is waiting keeps its trial's lock."""
    admin = Api(http)
    admin.create(id=trial)
    site = admin.as_role("site")
    if trial != "import":
        ok(site.enrol("waiting"), 201)
        ok(site.enrol("done"), 201)
        ok(site.respond("done", 1), 201)
    if trial == "resume":
        ok(admin.post("pause", WHY))
    return admin, site


def facts(server):
    rows = server.sql("SELECT trial, hash FROM ledger UNION SELECT trial, id FROM tokens WHERE revoked_at IS NOT NULL")
    return {trial: {fact for own, fact in rows if own == trial} for trial in WRITES}


def acknowledged(callers, requests):
    with ThreadPoolExecutor(8) as pool:
        replies = dict(
            zip(requests, pool.map(lambda name: REQUESTS[name](*callers[trial_of(name)]), requests), strict=True)
        )
    for reply in replies.values():
        if not reply.is_success:
            refused(reply, 503, "unavailable")
    return [name for name, reply in replies.items() if reply.is_success]


def repeat_all(callers):
    for name, request in REQUESTS.items():
        assert (reply := request(*callers[trial_of(name)])).is_success, (name, reply.text)


@pytest.mark.parametrize("standby_returns", [False, True], ids=["promoted while behind", "promoted after its return"])
def test_whatever_was_acknowledged_survives_a_failover(standby_returns):
    with (
        replicated() as (primary, standby),
        impatient(f"postgresql://postgres@{standby.address},{primary.address}/postgres") as http,
    ):
        callers = {trial: prepare(http, trial) for trial in WRITES}
        before = facts(primary)
        standby.crash()
        assert acknowledged(callers, WRITES) == []
        primary.crash()
        primary.start()
        unconfirmed = facts(primary)
        assert [trial for trial in WRITES if not unconfirmed[trial] > before[trial]] == []

        if standby_returns:
            standby.start()
            await_standby(primary)
            repeat_all(callers)
        promised = list(REQUESTS) if standby_returns else acknowledged(callers, REQUESTS)
        primary.crash()
        if not standby_returns:
            standby.start()
        standby.promote()

        kept = facts(standby)
        lost = [name for name in promised if not kept[trial_of(name)] >= unconfirmed[trial_of(name)]]
        assert not lost, f"acknowledged, and then lost: {', '.join(lost)}"
        assert all(kept[trial] >= before[trial] for trial in WRITES)
        repeat_all(callers)
        assert_sound(callers["enrolment"][0])


def test_a_commit_whose_wait_for_the_standby_is_cancelled_is_not_acknowledged():
    with (
        replicated() as (primary, standby),
        impatient(primary.url(), patience=30) as http,
        ThreadPoolExecutor() as pool,
    ):
        api = Api(http)
        api.create()
        standby.crash()
        reply = pool.submit(api.enrol, "p")
        until(lambda: primary.sql("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"))
        assert "arm" not in refused(reply.result(), 503, "unavailable")
