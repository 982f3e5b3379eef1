"""Planning."""

from caraway.api import routing
from caraway.api.routing import Analyst, replies
from caraway.errors import Invalid
from caraway.simulation.planning import Plan
from caraway.simulation.scenario import Scenario
from caraway.trials.results import plans
from caraway.web.lanes import long_work

router = routing.router("/v1/plans", "Planning")

#: Each takes a core for up to a second or so, while trials go on enrolling.
MOST_PLANS = 64


@router.post("", **replies())
@long_work
def plan(visitor: Analyst, scenario: Scenario) -> Plan:
    """A design's asymptotic allocation, variances and power under a scenario. Nothing is stored."""
    if (count := len(scenario.worlds) * len(scenario.designs)) > MOST_PLANS:
        message = f"make {count} plans with the designs, and the server's limit is {MOST_PLANS}; use `caraway plan`"
        raise Invalid.field("truths", message)
    return plans.plan(*visitor, scenario)
