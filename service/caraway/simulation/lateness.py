"""Whether an adaptive design gets its responses in time to adapt."""

from caraway.design import Design
from caraway.simulation.results import SimulationWarning

#: With fewer of the patients allocated by the rule, or with fewer of their responses in time, it can do little.
LEAST_ADAPTIVE = 0.2
FEWEST_IN_TIME = 0.1


def lateness(design: Design, patients: int, in_burn_in: float, in_time: float) -> list[SimulationWarning]:
    """From the shares of the patients who are in the burn-in, and whose responses come before enrolment ends."""
    if not design.adapts or (1 - in_burn_in >= LEAST_ADAPTIVE and in_time >= FEWEST_IN_TIME):
        return []
    extent = "never adapts" if in_burn_in == 1 or not in_time else "hardly adapts"
    needed = (design.burn_in or 0) * len(design.first_arms)
    if needed > (1 - LEAST_ADAPTIVE) * patients:
        cause = f"its burn-in needs {needed:,} responses, of {patients:,} patients. Lower burn_in"
        code = "long_burn_in"
    else:
        cause = (
            f"responses come too late. Only {in_time:.0%} are in before enrolment ends, and {in_burn_in:.0%} of the "
            "patients are in the burn-in. Steer by an earlier outcome, with allocation.outcome"
        )
        code = "late_responses"
    return [SimulationWarning(code=code, message=f"Design {design.id} {extent}: {cause}, or use a fixed rule.")]
