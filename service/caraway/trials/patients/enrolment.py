"""Randomising a patient."""

from typing import Annotated

import numpy as np
from pydantic import Field

from caraway import __version__
from caraway.access.roles import Caller, Permission
from caraway.design import Design
from caraway.design.fields import Key, Level, Name, PatientId, Scalar, Strict
from caraway.design.subgroups import Subgroup
from caraway.design.trial import MAX_ARMS, MAX_TERMS, Values
from caraway.errors import Forbidden, Invalid, PatientConflict
from caraway.ledger import kinds
from caraway.ledger.draw import block_draw, draw
from caraway.ledger.kinds.patients import admit_to_randomise
from caraway.ledger.parts.arrays import FITTED
from caraway.ledger.parts.patients import Patient
from caraway.stats.allocation.randomiser import choose
from caraway.stats.allocation.rules import FixedRule
from caraway.trials.holding.writer import Writer
from caraway.trials.kits.drawing import draw_kit, notifying_supply_of_stock_outs, require_stock
from caraway.trials.patients.views import Allocation, Backdrop, allocation_view, why_unusable
from caraway.trials.service import Context, reading, writing

#: Checked against the trial's design, which a request model does not know.
Covariates = Annotated[dict[Key, Scalar], Field(max_length=MAX_TERMS)]


class NewPatient(Strict):
    id: PatientId
    """Text, trimmed, and compared without regard to case. It makes a retry safe."""
    covariates: Covariates = {}
    site: Level | None = None
    """Required if the design has sites, unless the token names one."""
    ineligible: Annotated[list[Level], Field(max_length=MAX_ARMS)] = []
    """Arms that this patient may not get."""


class Enrolment(NewPatient):
    confirmed: Annotated[list[Name], Field(max_length=100)] = []
    """The names of all the design's `eligibility` criteria."""


def check_enrolment(caller: Caller, design: Design, request: NewPatient) -> tuple[Values, str | None]:
    errors = []
    covariates = {}
    site = None
    try:
        covariates = design.check_covariates(request.covariates)
    except Invalid as invalid:
        errors += invalid.errors
    try:
        site = design.check_site(request.site or caller.site)
    except Invalid as invalid:
        errors += invalid.errors
    if errors:
        raise Invalid(errors)
    if caller.site not in (None, site):
        raise Forbidden("Your access is to another site.")
    return covariates, site


def closed_subgroups(context: Context) -> list[Subgroup]:
    with reading(context, Permission.TREAT) as state:
        closed = state.conduct.openings.closed_subgroups
        return [subgroup for subgroup in state.design.subgroups or () if subgroup.name in closed]


def require_subgroup_open(context: Context, covariates: Values) -> None:
    """Ahead of an enrolment. It takes no ineligible arms, as trying them here would show what has been dropped."""
    with reading(context, Permission.TREAT) as state:
        state.conduct.openings.require_choice(state.design.subgroup_of(covariates), None)


def is_same_arrival(patient: Patient, site: str | None, covariates: Values, ineligible: list[str] | None) -> bool:
    """Whether a request for a patient who is in the trial is a retry."""
    return patient.site == site and patient.as_randomised == covariates and patient.ineligible == ineligible


def enrol(context: Context, request: Enrolment) -> tuple[Allocation, bool]:
    """The allocation, and whether it is new. It is committed by the time that this returns."""
    with notifying_supply_of_stock_outs(context), writing(context, Permission.TREAT) as writer:
        state = writer.state
        design = state.design
        covariates, site = check_enrolment(context.caller, design, request)
        patient = state.patients.find(request.id)
        ineligible = design.check_ineligible(request.ineligible)
        is_new = patient is None
        if patient is None:
            confirmed = admit_to_randomise(state, request.id, site, covariates, request.confirmed, ineligible)
            writer.append(_allocate(writer, request.id, covariates, site, confirmed, ineligible))
            patient = state.patients.all[-1]
        elif not is_same_arrival(patient, site, covariates, ineligible):
            raise PatientConflict
        unusable = why_unusable(state, patient.kits[0].code) if patient.kits else None
        backdrop = Backdrop.of(state)
    if not is_new:
        context.record_patient_read(design, patient.id)
    view = allocation_view(context, backdrop, patient)
    if view.kit and unusable:
        view.kit_unusable = unusable
    return view, is_new


def _allocate(
    writer: Writer,
    patient_id: str,
    covariates: Values,
    site: str | None,
    confirmed: list[str] | None,
    ineligible: list[str] | None,
) -> kinds.patients.AllocationEntry:
    state = writer.state
    secret = writer.secret
    number = len(state.patients) + 1
    if state.design.kits:
        require_stock(state, site, state.conduct.barred_arms(covariates, ineligible))
    probabilities, phase = state.next_probabilities(covariates, site, ineligible)
    uniform = draw(secret, number)
    rule = state.caught_up_randomiser().rule
    arm = state.design.arms[choose(probabilities, np.array([uniform]))[0]]
    return kinds.patients.AllocationEntry(
        patient=patient_id,
        number=number,
        site=site,
        covariates=covariates,
        phase=phase,
        fit=state.steering.cite_fit_in_use(state.format) if phase in FITTED else None,
        probabilities=probabilities[0].tolist(),
        draw=uniform,
        block_draw=block_draw(secret, number) if isinstance(rule, FixedRule) and rule.uses_block_draw else None,
        arm=arm,
        kit=draw_kit(writer, site, arm) if state.design.kits else None,
        design_version=state.conduct.design_version,
        software=__version__,
        confirmed=confirmed,
        ineligible=ineligible,
    )
