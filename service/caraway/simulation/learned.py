"""The learned rule of simulated trials, by the report's own code, against what it truly gained."""

import numpy as np

from caraway.design import Design
from caraway.simulation.finished import Finished
from caraway.simulation.looks import Measures
from caraway.simulation.runner import Inputs, learns_a_rule
from caraway.simulation.scenario import Scenario
from caraway.stats.inference.learned import gains


@np.errstate(all="ignore")
def learned_rule_measures(scenario: Scenario, design: Design, inputs: Inputs, trials: Finished) -> Measures:
    """Each (B,): the share of a trial's intervals that hold its true gains, and whether personalising helps.

    A gain over an arm that the rules always chose is exactly 0. It has no interval, and would flatter the coverage.
    """
    cohort = trials.steering
    if trials.predictors is None:
        if not any(map(learns_a_rule, scenario.designs)):
            return {}
        # Designs share one table's columns.
        return dict.fromkeys(("learned_rule_covered", "personalising_helps"), np.full(cohort.replicates, np.nan))
    eta = np.ascontiguousarray(trials.predictors.transpose(1, 2, 0))
    predicted = np.where(np.isnan(eta), np.nan, design.model.family.link.mean(eta))
    found = gains(cohort, predicted, design.direction, design.response.kind.extra_field == "exposure")
    truth = found.true_values(design.direction * np.moveaxis(inputs.means, 2, 0))
    alpha = design.monitoring.two_sided_alpha
    has_interval = found.std_error > 0
    covered = has_interval & (np.abs(found.estimate - truth) <= found.margin(alpha))
    return {
        "learned_rule_covered": covered.sum(axis=0) / has_interval.sum(axis=0),
        "personalising_helps": found.personalising_helps(alpha),
    }
