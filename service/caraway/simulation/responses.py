"""The responses that each arm would give a simulated patient, and when they would come."""

from typing import NamedTuple

import numpy as np
from scipy import special

from caraway.errors import Invalid
from caraway.simulation.copula import Streams, correlated, normal_scores
from caraway.simulation.distributions import Quantity
from caraway.simulation.outcomes import simulated_outcome
from caraway.simulation.population import DrawnPatients, Population
from caraway.simulation.scenario import DELAYS, EXPOSURES, Scenario
from caraway.simulation.truth import TrueModel
from caraway.simulation.variants import laid_on
from caraway.stats.linalg import Array

NEVER = np.iinfo(np.int32).max
LONGEST_DELAY = 1e9


class PotentialResponses(NamedTuple):
    """Of one outcome, each (B, n, K)."""

    means: Array
    y: Array
    extra: Array
    #: The response comes just after this patient (from 0) is enrolled, or NEVER. It is (B, n) if no arm changes it.
    arrival: Array

    def given(self, arm: Array) -> "PotentialResponses":
        """On the arms (B, m) that the first m patients got, each (B, m)."""
        at = (np.arange(len(arm))[:, None], np.arange(arm.shape[1]), arm)
        return PotentialResponses(*(values[at[: values.ndim]] for values in self))


def uniforms(streams: Streams, *shape: int) -> Array:
    """(B, …)."""
    return np.stack([rng.random(shape) for rng in streams])


def drift_of(scenario: Scenario) -> Array:
    """For patient i from 0, drift × ((i + ½)/n − ½), (n,)."""
    n = scenario.patients
    return scenario.drift * ((np.arange(n) + 0.5) / n - 0.5)


def draw_responses(
    population: Population, streams: Streams, patients: DrawnPatients, shift: Array, numbers: Array
) -> tuple[PotentialResponses, list[PotentialResponses]]:
    """The primary outcome's, with three uniform `numbers` for each patient (3, B, n), and the scenario's others."""
    scenario = population.scenario
    scores = None
    if any(world.correlation for world in scenario.outcomes.values()):
        scores = normal_scores(streams, (scenario.patients, len(scenario.design.arms)))
    recorded = population.table["response"][patients.row] if scenario.resampled else None
    primary = _draw(population.truth, streams, patients, shift, numbers, scores, recorded)
    further = []
    for name in scenario.outcomes:
        try:
            further.append(_draw_further(population, name, streams, patients, scores))
        except Invalid as invalid:
            raise laid_on(f"outcomes.{name}", invalid) from None
    return primary, further


def _draw_further(
    population: Population, name: str, streams: Streams, patients: DrawnPatients, primary_scores: Array | None
) -> PotentialResponses:
    truth = population.truth_of(name)
    scenario = truth.scenario
    correlation = population.scenario.outcomes[name].correlation
    scores = correlated(streams, primary_scores, correlation) if correlation and primary_scores is not None else None
    numbers = np.moveaxis(uniforms(streams, 4, scenario.patients), 1, 0)
    exposure = scenario.exposure.draw(numbers[3], EXPOSURES) if scenario.exposure else np.ones(numbers[3].shape)
    return _draw(truth, streams, patients._replace(exposure=exposure), drift_of(scenario), numbers[:3], scores)


def _draw(
    truth: TrueModel,
    streams: Streams,
    patients: DrawnPatients,
    shift: Array,
    numbers: Array,
    scores: Array | None,
    recorded: Array | None = None,
) -> PotentialResponses:
    """`recorded` (B, n, 2) are the responses of a table's patients."""
    scenario = truth.scenario
    delay_draw, missing_draw, loss_draw = numbers
    model_means = truth.model_means(patients.x, shift)
    missing = missing_draw < scenario.missing
    if recorded is None:
        y, extra = simulated_outcome(truth).draw(streams, model_means, patients.exposure, loss_draw, scores)
    else:
        missing |= np.isnan(recorded[:, :, 0])
        recorded = np.nan_to_num(recorded, nan=1.0)
        y = np.broadcast_to(recorded[:, :, :1], model_means.shape)
        extra = np.broadcast_to(recorded[:, :, 1:], model_means.shape)
    arrival = _arrival(scenario, delay_draw, missing, y)
    responses = PotentialResponses(truth.family.sampled_mean(model_means, truth.dispersion), y, extra, arrival)
    return _with_loss(scenario, streams, patients.x, responses) if scenario.loss else responses


def _arrival(scenario: Scenario, delay_draw: Array, missing: Array, y: Array) -> Array:
    def after(delay: Quantity) -> Array:
        patients = np.minimum(np.rint(delay.draw(delay_draw, DELAYS)), LONGEST_DELAY).astype(int)
        return np.where(missing, NEVER, np.arange(scenario.patients) + patients)

    usual = after(scenario.usual_delay)
    if not scenario.delay_if:
        return usual
    arms = scenario.design.arms
    fits = [case.holds(arms, np.arange(len(arms)), y) for case in scenario.delay_if]
    return np.select(fits, [after(case.delay)[:, :, None] for case in scenario.delay_if], usual[:, :, None])


def _with_loss(scenario: Scenario, streams: Streams, x: Array, responses: PotentialResponses) -> PotentialResponses:
    """A lost patient's time is censored, and any other response of theirs never comes."""
    design = scenario.design
    predictor = np.full(responses.y.shape, -np.inf)
    for arm, coefficients in scenario.loss.items():
        predictor[:, :, design.arms.index(arm)] = x @ [coefficients.get(term, 0.0) for term in design.terms]
    draw = uniforms(streams, scenario.patients, 1)
    if not design.response.kind.has_follow_ups:
        return responses._replace(arrival=np.where(draw < special.expit(predictor), NEVER, by_arm(responses.arrival)))
    lost_at = np.maximum(-np.log1p(-draw) / np.exp(predictor), np.finfo(float).tiny)
    return responses._replace(y=np.minimum(responses.y, lost_at), extra=responses.extra * (responses.y <= lost_at))


def by_arm(arrival: Array) -> Array:
    """With an axis for the arms, if only of one."""
    return arrival if arrival.ndim == 3 else arrival[:, :, None]
