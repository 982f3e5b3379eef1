"""The probabilities that a patient would get, and what the model predicts for them."""

from typing import Annotated

import numpy as np
from pydantic import Field

from caraway.access.roles import Permission
from caraway.design.fields import Level, Strict, absent
from caraway.design.trial import MAX_ARMS
from caraway.formats.nullable import Matrix
from caraway.formats.views import View
from caraway.report import Analysis, Snapshot
from caraway.report.predictions import ArmPrediction, predictions
from caraway.report.proportions import at_covariates
from caraway.trials.patients.enrolment import Covariates
from caraway.trials.patients.views import Phase
from caraway.trials.service import Context, reading


class ReportQuery(Strict):
    covariates: Covariates = {}
    site: Level | None = None
    """Needed only where the rule balances over sites."""
    ineligible: Annotated[list[Level], Field(max_length=MAX_ARMS)] = []


class Probabilities(View):
    phase: Phase
    probabilities: dict[str, float]
    """What the next such patient would get."""
    target: dict[str, float] | None
    """π(θ̂, x) at the latest fit; null while that cannot be estimated."""
    sigma: Matrix
    """Remark 3.2(d)."""
    predictions: list[ArmPrediction]
    """Each arm's mean of the primary outcome for such a patient. They hold only if its model is right."""
    steering_predictions: list[ArmPrediction] | None = Field(None, exclude_if=absent)
    """Where a further outcome steers, the same of that one. `target` follows from these."""


def probabilities(context: Context, query: ReportQuery) -> Probabilities:
    with reading(context, Permission.ANALYSE) as state:
        design = state.design
        rule = state.caught_up_randomiser().rule
        covariates = design.check_covariates(query.covariates)
        needs_site = "site" in rule.settings.get("factors", ())
        site = design.check_site(query.site) if needs_site or query.site else None
        ineligible = design.check_ineligible(query.ineligible)
        state.conduct.openings.require_choice(design.subgroup_of(covariates), ineligible)
        barred_arms = state.conduct.barred_arms(covariates, ineligible)
        next_patient, phase = state.next_probabilities(covariates, site, ineligible)
        snapshot = Snapshot.of(state)
    x, levels = design.encode([covariates], [site])
    barred = np.array([design.barred(barred_arms)])
    analysis = Analysis(snapshot)
    target, sigma = at_covariates(analysis, x, levels, barred)
    steering = design.allocation.outcome
    context.record_read("probabilities", ledger_position=snapshot.position)
    return Probabilities.model_validate(
        {
            "phase": phase,
            "probabilities": dict(zip(design.arms, next_patient[0].tolist(), strict=True)),
            "target": dict(zip(design.arms, target, strict=True)) if np.isfinite(target).all() else None,
            "sigma": sigma,
            "predictions": predictions(analysis, x),
            "steering_predictions": predictions(analysis.of_outcome(steering), x) if steering else None,
        }
    )
