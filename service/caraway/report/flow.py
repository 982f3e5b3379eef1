"""What became of each arm's patients."""

import numpy as np

from caraway.report.analysis import Analysis
from caraway.report.schema import Flow


def flow(analysis: Analysis) -> list[Flow]:
    snapshot = analysis.snapshot
    is_analysed = analysis.evidence.cohort.responded
    everyone = snapshot.whole or snapshot
    arm = everyone.cohort.arm[0]
    responded = everyone.cohort.responded[0]
    arms = len(snapshot.design.arms)
    withdrawn = np.array(everyone.marked["withdrawn"], int)
    # For each field, the arms of the patients whom it counts.
    counted = {
        "randomised": arm,
        "manual": arm[everyone.marked["manual"]],
        "randomised_in_error": arm[everyone.marked["randomised_in_error"]],
        "unblinded": arm[everyone.marked["unblinded"]],
        "withdrawn": arm[withdrawn],
        "withdrawn_without_response": arm[withdrawn[~responded[withdrawn]]],
        "responded": arm[responded],
        "analysed": snapshot.cohort.arm[is_analysed],
    }
    if analysis.waits:
        counted["unsettled"] = snapshot.cohort.arm[snapshot.cohort.responded & ~is_analysed]
    counts = {field: np.bincount(their_arms, minlength=arms).tolist() for field, their_arms in counted.items()}
    return [
        Flow(arm=name, **{field: values[k] for field, values in counts.items()})
        for k, name in enumerate(snapshot.design.arms)
    ]
