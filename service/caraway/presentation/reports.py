"""A report's tables of its patients, and of its model."""

from collections.abc import Sequence

from caraway.design import Design
from caraway.presentation.labels import covariate_titles
from caraway.presentation.outcomes import outcome_name
from caraway.presentation.scale import Scale
from caraway.presentation.subgroup_names import quoted
from caraway.presentation.text import UNKNOWN, Grid, element, interval, joined, number, p_value, percent, stratum_name
from caraway.report.schema import ArmReport, Baseline, Effect, Report

TESTS = {"no_difference": "All arms are alike", "no_interaction": "The effect is the same for all patients"}


def allocation_grids(report: Report) -> list[Grid]:
    return [_arm_grid(report), _best_arm_grid(report), _share_grid(report), _baseline_grid(report)]


def steering_grids(report: Report, design: Design) -> list[Grid]:
    """The model that allocates, where it is not the primary outcome's."""
    grids = []
    for outcome in report.outcomes or ():
        if outcome.model:
            title = f"The coefficients of the model that allocates, of {quoted(outcome_name(outcome.name, design))}"
            grids.append(_coefficient_grid(title, outcome.model.arms, only_adjusting(design)))
    return grids


def model_grids(report: Report, design: Design) -> list[Grid]:
    note = "This model does not allocate." if design.allocation.outcome else only_adjusting(design)
    coefficients = _coefficient_grid("The model's coefficients", report.arms, note)
    return [_effect_grid(report, design), _stratum_effect_grid(report), _test_grid(report), coefficients]


def only_adjusting(design: Design) -> str:
    """Which covariates do not steer. Empty if all do."""
    titles = covariate_titles(design)
    names = [titles[covariate.name] for covariate in design.covariates if covariate.steers is False]
    if not names:
        return ""
    if len(names) == 1:
        return f"The covariate {names[0]} only adjusts the comparisons: it is not in the model that allocates."
    return f"The covariates {joined(names)} only adjust the comparisons: they are not in the model that allocates."


def _comparator(report: Report) -> str | None:
    """That of all the model's effects, or None if they have several."""
    first, *others = {effect.versus for effect in report.effects}
    return None if others else first


def _effect_name(effect: Effect, report: Report) -> str:
    return effect.arm if _comparator(report) else f"{effect.arm} against {effect.versus}"


def _arm_names(report: Report) -> list[str]:
    return [arm.name for arm in report.arms]


def _arm_grid(report: Report) -> Grid:
    allocation = report.allocation
    has_events = report.arms[0].events is not None
    header = ["Arm", "Enrolled", "Responded", "Outstanding"]
    if has_events:
        header.append("Events")
    header += ["Share", "Target", "95% band", "Σ̂"]
    rows = []
    for k, arm in enumerate(report.arms):
        row = [arm.name, number(arm.enrolled), number(arm.responded), number(arm.outstanding)]
        if has_events:
            row.append(number(arm.events, 1))
        band = f"{percent(element(allocation.lower, k))} to {percent(element(allocation.upper, k))}"
        row += [
            percent(element(allocation.observed, k)),
            percent(element(allocation.target, k)),
            band if allocation.lower else UNKNOWN,
            number(element(allocation.sigma, k, k)),
        ]
        rows.append(row)
    return Grid("Patients by arm", header, rows)


def _best_arm_grid(report: Report) -> Grid:
    groups = [("All patients", report.allocation.probability_best)]
    groups += [(stratum_name(stratum.covariates), stratum.probability_best) for stratum in report.strata]
    rows = [[name, *map(percent, chances)] for name, chances in groups if chances is not None]
    return Grid("Each arm's chance of being best for a patient, by the model", ["Patients", *_arm_names(report)], rows)


def _share_grid(report: Report) -> Grid:
    rows = []
    for stratum in report.strata:
        row = [stratum_name(stratum.covariates)]
        for k, share in enumerate(stratum.observed or ()):
            row.append(f"{percent(share)} ({percent(element(stratum.target, k))})")
        rows.append(row)
    return Grid("Share of each stratum (target)", ["Stratum", *_arm_names(report)], rows)


def _baseline_cell(baseline: Baseline, arm: int) -> str:
    mean = element(baseline.mean, arm)
    if baseline.level is None:
        return f"{number(mean)} ({number(element(baseline.sd, arm))})"
    return f"{baseline.count[arm]:,} ({percent(mean, 0)})"


def _baseline_grid(report: Report) -> Grid:
    rows = []
    for baseline in report.baseline:
        name = f"{baseline.covariate}: {baseline.level}" if baseline.level else baseline.covariate
        rows.append([name, *(_baseline_cell(baseline, arm) for arm in range(len(report.arms)))])
    return Grid("Baseline covariates: mean (SD), or patients (share)", ["Covariate", *_arm_names(report)], rows)


def _effect_grid(report: Report, design: Design) -> Grid:
    holm_matters = any(effect.adjusted_score_p_value != effect.score_p_value for effect in report.effects)
    header = ["Arm", "Difference", "95% interval", "Ratio", "95% interval", "Score p", "Wald p"]
    if holm_matters:
        header.append("Score p, Holm")
    rows = []
    for effect, ratio in zip(report.effects, report.ratios, strict=True):
        row = [
            _effect_name(effect, report),
            number(effect.estimate),
            interval(effect.lower, effect.upper),
            number(ratio.estimate),
            interval(ratio.lower, ratio.upper),
            p_value(effect.score_p_value),
            p_value(effect.p_value),
        ]
        if holm_matters:
            row.append(p_value(effect.adjusted_score_p_value))
        rows.append(row)
    comparator = _comparator(report)
    against = f"against {comparator}" if comparator else "between the arms"
    return Grid(f"The model's standardised {Scale.of(design).short}, {against}", header, rows)


def _stratum_effect_grid(report: Report) -> Grid:
    rows = [
        [
            stratum_name(stratum.covariates),
            _effect_name(effect, report),
            number(stratum.enrolled),
            number(effect.estimate),
            interval(effect.lower, effect.upper),
            p_value(effect.p_value),
        ]
        for stratum in report.strata
        for effect in stratum.effects
    ]
    header = ["Stratum", "Arm", "Patients", "Difference", "95% interval", "Wald p"]
    return Grid("The model's effects by stratum", header, rows, labels=2)


def _test_grid(report: Report) -> Grid:
    rows = []
    for test in report.tests:
        freedom = ", ".join(f"{df:.0f}" for df in (test.df, test.denominator_df) if df is not None)
        rows.append([TESTS[test.name], number(test.statistic), freedom or UNKNOWN, p_value(test.p_value)])
    return Grid("The model's Wald tests", ["Hypothesis", "Statistic", "df", "p"], rows)


def _coefficient_grid(title: str, arms: Sequence[ArmReport], note: str) -> Grid:
    rows = [
        [
            f"{arm.name} (Firth)" if arm.estimator == "firth" else arm.name,
            coefficient.term,
            number(coefficient.estimate),
            number(coefficient.std_error),
            interval(coefficient.lower, coefficient.upper),
        ]
        for arm in arms
        for coefficient in arm.coefficients
    ]
    return Grid(title, ["Arm", "Term", "Estimate", "SE", "95% interval"], rows, labels=2, note=note)
