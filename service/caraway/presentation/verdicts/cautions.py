"""What limits a verdict: follow-up that is short of the horizon, and looks that departed from the plan."""

from collections.abc import Iterator

from caraway.design import Design
from caraway.presentation.subgroup_names import among
from caraway.presentation.text import joined
from caraway.presentation.times import up_to
from caraway.presentation.verdicts.phrases import finding, look_name, standing
from caraway.report.verdict import Departure, TrialVerdict


def short_follow_up(verdict: TrialVerdict, design: Design) -> Iterator[str]:
    if any(arm.holds_to for arm in verdict.arms) or any(extreme.holds_to for extreme in verdict.extremes):
        yield (
            f"The trial asks what happens{up_to(design.response.horizon, design.response)}. A finding with an earlier "
            "time had no longer follow-up on both arms, and says nothing of later times: the curves may yet cross."
        )


def deviations(verdict: TrialVerdict, design: Design) -> Iterator[str]:
    if not verdict.deviations:
        return
    noun = "Looks" if len(verdict.deviations) > 1 else "Look"
    numbers = joined([str(look.number) for look in verdict.deviations])
    departed = f"{noun} {numbers} departed from the monitoring plan"
    departure = verdict.departure
    if not departure.sound:
        yield f"{departed}, so the verdict may not keep its error rate."
        return
    untouched = f"What was found at {joined([look_name(look) for look in departure.sound])} does not depend on that"
    if doubted := _doubted(departure, design):
        yield f"{departed}, so what was newly found may not keep its error rate: {'; '.join(doubted)}. {untouched}."
    else:
        yield f"{departed}. {untouched}, and nothing new has been found since."


def _doubted(departure: Departure, design: Design) -> list[str]:
    found = [standing(extreme, design) for extreme in departure.doubted_extremes]
    for verdict in departure.doubted:
        where = f" {among(verdict.subgroup)}" if design.subgroups else ""
        found.append(finding(verdict, design) + where)
    return found if design.has_control else sorted(found)
