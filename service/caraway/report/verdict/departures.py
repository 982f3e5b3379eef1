"""Which findings a departure from the plan puts in doubt. It cannot reach back to an earlier look's."""

from collections.abc import Sequence

from caraway.report.look_schema import Look
from caraway.report.verdict.findings import ArmVerdict, Departure, Extreme


def departure(arms: Sequence[ArmVerdict], extremes: Sequence[Extreme], looks: Sequence[Look]) -> Departure:
    sound = [look for look in looks if not _is_in_doubt(look, looks)]
    found = [verdict for verdict in arms if verdict.is_significant]
    # An arm that is the best by its pairs alone is as sound as they are.
    in_doubt = [verdict for verdict in found if verdict.look not in sound]
    doubted_extremes = [
        extreme
        for extreme in extremes
        if (extreme.look not in sound if extreme.look else any(map(extreme.implies, in_doubt)))
    ]
    with_findings = [*(verdict.look for verdict in found), *(extreme.look for extreme in extremes)]
    return Departure(
        sound=[look for look in sound if look in with_findings],
        doubted=[verdict for verdict in in_doubt if not any(extreme.implies(verdict) for extreme in extremes)],
        doubted_extremes=doubted_extremes,
    )


def _is_in_doubt(look: Look, looks: Sequence[Look]) -> bool:
    """Its boundary follows from those of the earlier looks of its series."""
    return any(other.deviation and other.arm == look.arm and other.number <= look.number for other in looks)
