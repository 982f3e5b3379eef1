"""The plots of a simulation."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from caraway.presentation.canvas import (
    MOST_ROWS,
    Plot,
    as_percent,
    colour,
    floats,
    forest_height,
    intervals,
    marker,
    plot,
)
from caraway.presentation.studies import contrast_labels, rejection_name, share_groups, versus
from caraway.simulation.results import MonteCarloMean, SimulatedContrast, SimulatedDesign, SimulatedTruth, Study
from caraway.stats.linalg import Array

MOST_TRUTHS = 6
Z_95 = 1.96
#: Added around a trade-off, as a span of a point or two would make noise look like one.
PADDING = 0.04
LEAST_HEIGHT = 3.0
#: Where the median and the 2.5% and 97.5% points are among the quantiles.
MEDIAN_AND_RANGE = [2, 0, 4]

#: For each row of a forest, each design's rate.
Rates = dict[str, list[MonteCarloMean]]


def headline_plots(study: Study) -> Iterator[Plot]:
    """Power against what patients gain, under each truth that has any power, and then every rejection rate."""
    with_power = [truth for truth in study.truths if _has_power(truth.designs[0])]
    for truth in with_power[:MOST_TRUTHS]:
        yield _trade_off(truth, named=study.has_several_truths)
    if study.has_several_truths:
        yield _rejections(study)


def simulation_plots(study: Study) -> Iterator[Plot]:
    """Under the first truth."""
    designs = study.truths[0].designs
    rates: Rates = {}
    for k, contrast in enumerate(designs[0].comparisons):
        arm = contrast.arm if study.scenario.design.has_control else versus(contrast)
        comparisons = [design.comparisons[k] for design in designs]
        effects = [design.effects[k] for design in designs]
        name = rejection_name(comparisons[0])
        rates[f"{name}: {arm}"] = [comparison.rejection for comparison in comparisons]
        rates[f"{name}, model: {arm}"] = [effect.rejection.score for effect in effects]
        rates[f"Coverage: {arm}"] = [comparison.coverage for comparison in comparisons]
        rates[f"Coverage, model: {arm}"] = [effect.coverage for effect in effects]
    caption = "Design-based results, each above the model's score test or Wald interval."
    yield _forest("Trials run to the end", caption, rates, designs)
    for design in designs:
        yield _shares(design, study.arms)


def _has_power(design: SimulatedDesign) -> bool:
    return design.has_best_arm and not all(comparison.is_null for comparison in design.as_conducted.comparisons)


def _rejection(design: SimulatedDesign, contrast: SimulatedContrast) -> MonteCarloMean:
    """Of the same hypothesis under another design, which may not test it."""
    rates = {versus(comparison): comparison.rejection for comparison in design.as_conducted.comparisons}
    return rates.get(versus(contrast), MonteCarloMean(mean=None, mc_error=None))


def _trade_off(truth: SimulatedTruth, named: bool) -> Plot:
    # With several arms, of the one that the first design most often finds.
    comparisons = truth.designs[0].as_conducted.comparisons
    k = int(floats([comparison.rejection.mean for comparison in comparisons]).argmax())

    def paint(axes: Axes) -> None:
        for index, design in enumerate(truth.designs, 1):
            benefit = design.as_conducted.best_arm
            power = _rejection(design, comparisons[k])
            x, y = floats([benefit.mean, power.mean])
            x_error, y_error = Z_95 * floats([benefit.mc_error, power.mc_error])
            axes.errorbar(x, y, yerr=y_error, xerr=x_error, color=colour(index), marker=marker(index), markersize=7)
        axes.set(xlabel="Patients given the arm that is best for them", ylabel="Power")
        axes.set_xlim(_padded(*axes.get_xlim()))
        axes.set_ylim(_padded(*axes.get_ylim()))
        as_percent(axes.xaxis)
        as_percent(axes.yaxis)
        axes.locator_params(nbins=5)
        axes.grid()

    title = "Power against patients' benefit"
    if named:
        title += f": {truth.truth_name}"
    caption = f"For {versus(comparisons[k])}. Up and to the right is better. Lines are 95% Monte Carlo intervals."
    return plot(title, caption, paint, [design.design for design in truth.designs], first=1)


def _padded(low: float, high: float) -> tuple[float, float]:
    return max(0, low - PADDING), min(1, high + PADDING)


def _rejections(study: Study) -> Plot:
    rates: Rates = {}
    for truth in study.truths:
        contrasts = max((design.as_conducted.comparisons for design in truth.designs), key=len)
        for contrast in contrasts:
            names = contrast_labels(study, contrast).values() if len(contrasts) > 1 else ()
            rates[", ".join([truth.truth_name, *names])] = [_rejection(design, contrast) for design in truth.designs]
    caption = "Power, or where the null is true the type I error."
    return _forest("Rejections under each truth", caption, rates, study.truths[0].designs)


def _forest(title: str, caption: str, rates: Rates, designs: Sequence[SimulatedDesign]) -> Plot:
    def paint(axes: Axes) -> None:
        by_design = zip(*rates.values(), strict=True)
        intervals(axes, list(rates), [_spans(column) for column in by_design], first=1)
        axes.set_xlim(-0.02, 1.02)
        as_percent(axes.xaxis)

    caption += " Lines are 95% Monte Carlo intervals."
    height = max(LEAST_HEIGHT, forest_height(len(rates), len(designs)))
    return plot(title, caption, paint, [design.design for design in designs], first=1, height=height)


def _spans(rates: Sequence[MonteCarloMean]) -> Array:
    """Rows of (mean, lower, upper)."""
    mean = floats([rate.mean for rate in rates])
    reach = Z_95 * floats([rate.mc_error for rate in rates])
    return np.stack([mean, mean - reach, mean + reach], axis=1).clip(0, 1)


def _shares(design: SimulatedDesign, arms: Sequence[str]) -> Plot:
    groups = share_groups(design)[: MOST_ROWS + 1]

    def paint(axes: Axes) -> None:
        quantiles = floats([shares.quantiles for _, shares in groups])  # (groups, K, quantiles)
        by_arm = quantiles[:, :, MEDIAN_AND_RANGE].swapaxes(0, 1)
        intervals(axes, [label for label, _ in groups], list(by_arm))
        axes.set(xlabel="Share of patients", xlim=(0, 1))
        as_percent(axes.xaxis)

    caption = "The median over simulated trials, and the range that holds 95% of them."
    height = max(LEAST_HEIGHT, forest_height(len(groups), len(arms)))
    return plot(f"Allocation under {design.design}", caption, paint, arms, height=height)
