"""A simulation's sentences and tables."""

import math
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Protocol, TypeVar

from caraway.presentation.text import UNKNOWN, Grid, joined, number, percent, stratum_name
from caraway.simulation.looks import has_adjusted_estimates
from caraway.simulation.results import (
    MonteCarloMean,
    SimulatedComparison,
    SimulatedContrast,
    SimulatedDesign,
    SimulatedEffect,
    SimulatedLooks,
    SimulatedShares,
    Study,
)

OVERALL = "All patients"
#: The cases that have looks, each with its name.
Monitored = list[tuple[str, SimulatedLooks]]


class OfADesign(Protocol):
    @property
    def design(self) -> str: ...


D = TypeVar("D", bound=OfADesign, covariant=True)


class UnderATruth(Protocol[D]):
    """What a plan or a simulation says of each design."""

    @property
    def truth_name(self) -> str: ...

    @property
    def designs(self) -> Sequence[D]: ...


def cases(truths: Sequence[UnderATruth[D]]) -> Iterator[tuple[str, D]]:
    """Each design under each truth, with as much of a name as tells them apart."""
    for truth in truths:
        for design in truth.designs:
            if len(truths) == 1:
                yield design.design, design
            elif len(truth.designs) == 1:
                yield truth.truth_name, design
            else:
                yield f"{truth.truth_name}: {design.design}", design


def versus(contrast: SimulatedContrast) -> str:
    pair = f"{contrast.arm} vs {contrast.versus}"
    return pair if contrast.subgroup is None else f"{pair} in {contrast.subgroup}"


def contrast_labels(study: Study, contrast: SimulatedContrast) -> dict[str, str]:
    """The cells that tell it from a study's others, by heading."""
    design = study.scenario.design
    if not design.has_control:
        return {"Comparison": versus(contrast)}
    if design.subgroups:
        return {"Arm": contrast.arm, "Subgroup": contrast.subgroup or OVERALL}
    return {"Arm": contrast.arm}


def stopping_rule(study: Study) -> str:
    """What the simulated committee does."""
    design = study.scenario.design
    if not design.has_control:
        return "Each trial stops once an arm is called the best."
    if design.subgroups:
        return (
            "An arm stops in a subgroup once it crosses a boundary there or is found futile, and a subgroup with no "
            "arm left to test closes. Each trial stops once all have closed."
        )
    return (
        "A futile arm is dropped. Each trial stops once any arm crosses a boundary, or every arm has been found futile."
    )


def rejection_name(contrast: SimulatedContrast) -> str:
    return "Type I error" if contrast.is_null else "Power"


def share_groups(design: SimulatedDesign) -> list[tuple[str, SimulatedShares]]:
    """All patients, and then each stratum."""
    strata = [(stratum_name(stratum.covariates), stratum) for stratum in design.strata]
    return [(OVERALL, design.allocation), *strata]


def simulation_heading(study: Study) -> str:
    under = " under each truth" if study.has_several_truths else ""
    return (
        f"{study.replicates:,} simulated trials of {study.scenario.patients:,} patients{under}; seed {study.seed}, "
        f"Caraway {study.version}. Monte Carlo errors are in brackets."
    )


def simulation_sentences(study: Study) -> Iterator[str]:
    first = study.truths[0]
    opening = f"Under {first.truth_name}, design" if study.has_several_truths else "Design"
    for design in first.designs:
        yield f"{opening} {_performance(design)}"
    for label, design in cases(study.truths):
        under = f" ({label})" if study.has_several_truths else ""
        yield from (f"Warning{under}: {warning.message}" for warning in design.warnings)
    type_i_errors = [
        (comparison.rejection.mean, label)
        for label, design in cases(study.truths)
        for comparison in design.as_conducted.comparisons
        if comparison.is_null
    ]
    if type_i_errors and study.has_several_truths:
        largest, label = max(type_i_errors)
        yield f"Over all the truths, the largest type I error is {percent(largest)} ({label})."


def _performance(design: SimulatedDesign) -> str:
    conducted = design.as_conducted
    rates = []
    for comparison in conducted.comparisons:
        name = "a type I error" if comparison.is_null else "power"
        rates.append(f"{name} of {_rate(comparison.rejection)} for {versus(comparison)}")
    verb = "has"
    if design.has_best_arm:
        verb = f"gives {percent(conducted.best_arm.mean)} of patients the arm that is best for them, with"
    text = f"{design.design} ({design.rule}) {verb} {joined(rates)}."
    return " ".join([text, *_monitored_performance(design.looks)]) if design.looks else text


def _monitored_performance(looks: SimulatedLooks) -> Iterator[str]:
    if len(looks.hypotheses) > 1 and any(hypothesis.null_is_true for hypothesis in looks.hypotheses):
        yield f"Its familywise error is {percent(looks.familywise_error.mean)}."
    for rank in looks.ranking or ():
        if rank.is_best:
            yield f"It finds that {rank.arm} is the best arm in {percent(rank.best.mean)} of trials."
    yield f"With its looks it uses {number(looks.sample_size.mean)} patients on average."


def operating_characteristics(study: Study) -> Grid:
    """One row for each truth, design and comparison. A column that says nothing is left out."""
    has_futility = any(design.monitoring.futility for design in study.scenario.designs)
    several = len(study.arms) > 2 or bool(study.scenario.design.subgroups)
    rows = []
    for label, design in cases(study.truths):
        for k, contrast in enumerate(design.as_conducted.comparisons):
            names = {"Case": label} | (contrast_labels(study, contrast) if several else {})
            rows.append(names | _characteristics(design, k, has_futility))
    header = [heading for heading in rows[0] if any(row[heading] not in ("", UNKNOWN) for row in rows)]
    cells = [[row[heading] for heading in header] for row in rows]
    return Grid("Operating characteristics", header, cells, labels=len(names))


def _characteristics(design: SimulatedDesign, k: int, has_futility: bool) -> dict[str, str]:
    """The cells of the kth comparison that the design tests, by heading."""
    looks = design.looks
    conducted = design.as_conducted.comparisons[k]
    cells = {"True effect": _true_effect(design, k), "Type I error": "", "Power": ""}
    cells[rejection_name(conducted)] = _rate(conducted.rejection)
    if looks and has_futility:
        # Closing a subgroup gives the others its patients, so there this would be of another trial.
        if not _has_subgroups(looks):
            cells["Any crossing, futility ignored"] = _rate(looks.rejection_ignoring_futility)
        cells["Stops for futility"] = percent(looks.endings.futility.mean)
    if looks:
        cells["Expected size"] = number(looks.sample_size.mean)
    cells["On their best arm"] = percent(design.as_conducted.best_arm.mean) if design.has_best_arm else UNKNOWN
    cells["Bias"] = number(conducted.bias.mean, 2)
    if looks:
        cells["Adjusted bias"] = number(looks.comparisons[k].adjusted_bias.mean, 2)
        cells["Adjusted coverage"] = percent(looks.comparisons[k].adjusted_coverage.mean)
    else:
        cells["Coverage"] = percent(design.comparisons[k].coverage.mean)
    return cells


def _has_subgroups(looks: SimulatedLooks) -> bool:
    return any(hypothesis.subgroup is not None for hypothesis in looks.hypotheses)


def _true_effect(design: SimulatedDesign, k: int) -> str:
    looks = design.looks
    if looks and _has_subgroups(looks):
        truth = looks.hypotheses[k].truth
        return number(truth) if looks.scale == "difference" or truth is None else f"HR {number(math.exp(-truth))}"
    comparison = design.comparisons[k]
    if comparison.true_hazard_ratio is not None:
        return f"HR {number(comparison.true_hazard_ratio)}"
    return number(comparison.truth)


def simulation_grids(study: Study) -> Iterator[Grid]:
    """What follows the operating characteristics. Of the later truths, it covers only stopping and the first design."""
    monitored = [(label, design.looks) for label, design in cases(study.truths) if design.looks]
    yield _familywise_grid(monitored)
    if study.scenario.design.has_control:
        yield _hypotheses_grid(study, monitored)
        yield _endings_grid(monitored)
    else:
        yield _ranking_grid(monitored)
        yield _endings_with_no_control(study, monitored)
    yield _stopping_grid(study, monitored)
    yield _learned_rule_grid(study)
    yield _kits_grid(study)
    first = study.truths[0]
    for index, (label, design) in enumerate(cases(study.truths)):
        truth_number, design_number = divmod(index, len(first.designs))
        if truth_number == 0 or design_number == 0:
            yield _side_by_side_grid(label, design, study.replicates)
    under = f" ({first.truth_name})" if study.has_several_truths else ""
    yield _fits_grid(first.designs, under)
    for design in first.designs:
        yield _shares_grid(design, study.arms, under)
        yield _coefficients_grid(design, under)


def _endings_grid(monitored: Monitored) -> Grid:
    arms_ever_differ = any(looks.endings.arms_differ.mean for _, looks in monitored)
    crossings = ["Benefit", "Harm", "Arms differ"] if arms_ever_differ else ["Benefit", "Harm"]
    header = ["Case", *crossings, "Futility", "No crossing", "Crossing at each look", "Futility at each look"]
    rows = []
    for label, looks in monitored:
        endings = looks.endings
        rates = [endings.benefit, endings.harm]
        if arms_ever_differ:
            rates.append(endings.arms_differ)
        rates += [endings.futility, endings.no_crossing]
        crossing = ", ".join(percent(look.mean) for look in looks.stopping)
        futility = ", ".join(percent(look.futility.mean) for look in looks.stopping[:-1])
        rows.append([label, *map(_rate, rates), crossing, futility or UNKNOWN])
    return Grid("How trials end", header, rows)


def _endings_with_no_control(study: Study, monitored: Monitored) -> Grid:
    header = ["Case", "A best arm", "Only some pair differs", "No crossing", "A best arm at each look"]
    rows = []
    for label, looks in monitored:
        rates = (looks.endings.benefit, looks.endings.arms_differ, looks.endings.no_crossing)
        rows.append([label, *map(_rate, rates), ", ".join(percent(look.mean) for look in looks.stopping)])
    return Grid("How trials end", header, rows, note=stopping_rule(study))


def _familywise_grid(monitored: Monitored) -> Grid:
    rows = [
        [label, _rate(looks.familywise_error), _rate(looks.familywise_error_ignoring_futility)]
        for label, looks in monitored
        if len(looks.hypotheses) > 1
    ]
    header = ["Case", "Looks obeyed", "If no look stops anything"]
    return Grid("Familywise error", header, rows, note="The chance of rejecting any null hypothesis that is true.")


def _hypotheses_grid(study: Study, monitored: Monitored) -> Grid:
    rows = [
        {
            "Case": label,
            **contrast_labels(study, hypothesis),
            "Null is true": number(hypothesis.null_is_true),
            "Rejected": _rate(hypothesis.rejection),
            "For benefit": _rate(hypothesis.rejection_for_benefit),
            "Found futile": _rate(hypothesis.futility),
        }
        for label, looks in monitored
        if len(looks.hypotheses) > 1
        for hypothesis in looks.hypotheses
    ]
    return _by_heading("Each hypothesis", rows, "Null is true", stopping_rule(study))


def _ranking_grid(monitored: Monitored) -> Grid:
    rows = []
    for label, looks in monitored:
        for rank in looks.ranking or ():
            truly = "the best" if rank.is_best else "neither"
            if rank.is_worst:
                truly = "the worst"
            rows.append([label, rank.arm, truly, _rate(rank.best), _rate(rank.worst)])
        if looks.ranking:
            rows.append([label, "Any arm, wrongly", "", _rate(looks.wrong_best), _rate(looks.wrong_worst)])
    header = ["Case", "Arm", "Truly", "Called best", "Called worst"]
    return Grid("Best and worst", header, rows, labels=3, note="Of arms that tie, none is truly the best or the worst.")


def _stopping_grid(study: Study, monitored: Monitored) -> Grid:
    title = "The estimate at stopping"
    if any(looks.scale != "difference" for _, looks in monitored):
        title += ", of minus the log hazard ratio"
    rows = []
    names: dict[str, str] = {}
    for label, looks in monitored:
        for comparison in looks.comparisons:
            names = {"Case": label, **contrast_labels(study, comparison)}
            biases = (comparison.bias, comparison.adjusted_bias, comparison.early_bias, comparison.early_adjusted_bias)
            too_high = (comparison.too_high.mean, comparison.adjusted_too_high.mean)
            rows.append([*names.values(), *map(_mean, biases), *map(percent, too_high)])
    header = [*names, "Bias", "Adjusted", "Bias if it crosses early", "Adjusted", "Too high", "Adjusted"]
    if not has_adjusted_estimates(study.scenario.design):
        kept = [heading != "Adjusted" for heading in header]
        header, *rows = (list(compress(row, kept)) for row in [header, *rows])
    return Grid(title, header, rows, labels=len(names))


def _by_heading(title: str, rows: list[dict[str, str]], last_label: str, note: str) -> Grid:
    header = list(rows[0]) if rows else [last_label]
    return Grid(title, header, [list(row.values()) for row in rows], header.index(last_label) + 1, note)


def _learned_rule_grid(study: Study) -> Grid:
    rows = [
        [label, _rate(design.learned_rule.personalising_helps), _rate(design.learned_rule.coverage)]
        for label, design in cases(study.truths)
        if design.learned_rule
    ]
    header = ["Case", "Finds that personalising helps", "Coverage of the gains"]
    return Grid("The learned rule, if the trial runs to its end", header, rows)


def _kits_grid(study: Study) -> Grid:
    header = ["Case", "Arm", "Handed out, on average", "In 97.5% of trials, at most", "Held at sites", "Needed"]
    rows = [
        [label, kits.arm, number(kits.expected), number(kits.handed_out), number(kits.at_sites), number(kits.needed)]
        for label, design in cases(study.truths)
        for kits in design.kits or ()
    ]
    return Grid("Kits to pack, if the trial runs to its end", header, rows, labels=2)


def _side_by_side_grid(label: str, design: SimulatedDesign, replicates: int) -> Grid:
    title = f"{label}: design-based and model-based results"
    if design.looks:
        title += ", in trials run to the end"
    rows = []
    for comparison, effect in zip(design.comparisons, design.effects, strict=True):
        for heading, cells in _side_by_side(comparison, effect, design.interaction_rejection, replicates).items():
            if cells != (UNKNOWN, UNKNOWN):
                rows.append([versus(comparison), heading, *cells])
    return Grid(title, ["Comparison", "", "Design-based", "Model-based"], rows, labels=2)


def _side_by_side(
    comparison: SimulatedComparison, effect: SimulatedEffect, interaction: MonteCarloMean | None, replicates: int
) -> dict[str, tuple[str, str]]:
    """The design-based cell and the model-based, by heading."""
    name = rejection_name(comparison)
    rows = {
        f"{name} (the model's by the score test)": (_rate(comparison.rejection), _rate(effect.rejection.score)),
        f"{name}, Wald test": (UNKNOWN, _rate(effect.rejection.wald)),
    }
    if comparison.hazard_ratio_rejection:
        rows["Hazard ratio's interval excludes 1"] = (_rate(comparison.hazard_ratio_rejection), UNKNOWN)
        rows["True difference of restricted means"] = (number(comparison.truth), UNKNOWN)
        rows["True difference of means"] = (UNKNOWN, number(effect.truth))
    else:
        rows["True difference of means"] = (number(comparison.truth), number(effect.truth))
    if min(comparison.estimated_in, effect.estimated_in) < replicates:
        rows["Trials that gave an interval"] = (number(comparison.estimated_in), number(effect.estimated_in))
    return rows | {
        "Bias": (_mean(comparison.bias), _mean(effect.bias)),
        "Bias of the raw difference": (UNKNOWN, _mean(effect.raw_bias)),
        "Coverage": (_rate(comparison.coverage), _rate(effect.coverage)),
        "Any-time interval ever misses": (_rate(comparison.anytime_miss), UNKNOWN),
        "Nominal interval ever misses": (_rate(comparison.nominal_miss), UNKNOWN),
        "Finds that the effect depends on covariates": (_rate(comparison.heterogeneity_rejection), _rate(interaction)),
    }


def _fits_grid(designs: Sequence[SimulatedDesign], under: str) -> Grid:
    columns = [_fits(design) for design in designs]
    rows = [[heading, *(column[heading] for column in columns)] for heading in columns[0]]
    return Grid(f"Responses and fits{under}", ["", *(design.design for design in designs)], rows)


def _fits(design: SimulatedDesign) -> dict[str, str]:
    cells = {"Mean response": _mean(design.as_conducted.response, 4)}
    cells |= {f"Mean of {outcome.name}": _mean(outcome, 4) for outcome in design.as_conducted.outcomes or ()}
    if len(design.effects) > 1:
        cells["Any rejection after Holm, design-based test"] = _rate(design.any_rejection.design_based)
        cells["Any rejection after Holm, score test"] = _rate(design.any_rejection.score)
    return cells | {
        "Trials that allocated by Firth's fit": _rate(design.firth.trials),
        "Patients allocated by Firth's fit": _rate(design.firth.patients),
        "Trials that allocated by the fallback": _rate(design.fallback.trials),
        "Patients allocated by the fallback": _rate(design.fallback.patients),
    }


def _shares_grid(design: SimulatedDesign, arms: Sequence[str], under: str) -> Grid:
    header = ["Patients", "Arm", "Mean", "Target", "SD", "SD, limit", "SD, with burn-in", "2.5%, 50%, 97.5%"]
    rows = [
        [label, arm, *_share_cells(shares, k)] for label, shares in share_groups(design) for k, arm in enumerate(arms)
    ]
    return Grid(f"{design.design}: share of patients on each arm{under}", header, rows, labels=2)


def _share_cells(shares: SimulatedShares, arm: int) -> list[str]:
    theory = shares.theory
    lowest, _, median, _, highest = shares.quantiles[arm]
    return [
        _with_error(shares.mean[arm], shares.mc_error[arm]),
        number(theory.target[arm]) if theory else UNKNOWN,
        _with_error(shares.sd[arm], shares.sd_mc_error[arm]),
        number(theory.sd[arm]) if theory else UNKNOWN,
        number(theory.sd_with_burn_in[arm]) if theory else UNKNOWN,
        ", ".join(number(quantile, 2) for quantile in (lowest, median, highest)),
    ]


def _coefficients_grid(design: SimulatedDesign, under: str) -> Grid:
    header = ["Arm", "Term", "Truth", "Bias", "Coverage"]
    rows = [
        [
            coefficient.arm,
            coefficient.term,
            number(coefficient.truth),
            _mean(coefficient.bias),
            _rate(coefficient.coverage),
        ]
        for coefficient in design.coefficients
    ]
    note = f"These have no true values, as {design.wrong_model}." if design.wrong_model else ""
    return Grid(f"{design.design}: the model's coefficients{under}", header, rows, labels=2, note=note)


def _with_error(value: float | None, error: float | None, digits: int = 3) -> str:
    return UNKNOWN if value is None else f"{number(value, digits)} ({number(error, 2)})"


def _mean(estimate: MonteCarloMean, digits: int = 2) -> str:
    return _with_error(estimate.mean, estimate.mc_error, digits)


def _rate(estimate: MonteCarloMean | None) -> str:
    if estimate is None or estimate.mean is None:
        return UNKNOWN
    return f"{percent(estimate.mean)} ({percent(estimate.mc_error)})"
