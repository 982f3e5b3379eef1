"""Planning."""

from caraway.api import routing
from caraway.api.routing import Analyst, replies
from caraway.simulation.planning import Plan
from caraway.simulation.scenario import Scenario
from caraway.trials import plans

router = routing.router("/v1/plans", "Planning")


@router.post("", **replies())
def plan(visitor: Analyst, scenario: Scenario) -> Plan:
    """A design's asymptotic allocation, variances and power under a scenario. Nothing is stored."""
    return plans.plan(*visitor, scenario)
