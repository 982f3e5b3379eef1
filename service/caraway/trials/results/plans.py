"""Planning over HTTP."""

from caraway.access.roles import Caller, Permission
from caraway.errors import Invalid
from caraway.simulation.planning import Plan, make_plan
from caraway.simulation.population import Population
from caraway.simulation.scenario import Scenario
from caraway.trials.service import Service


def plan(service: Service, caller: Caller, scenario: Scenario) -> Plan:
    caller.require(Permission.ANALYSE)
    if scenario.table is not None:
        raise Invalid.field(
            "table", "names a file, which the server will not read; use `caraway plan` or distributions"
        )
    return make_plan(Population(scenario, {}))
