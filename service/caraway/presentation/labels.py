"""A report with the design's own words in place of its covariates' names."""

from collections import Counter

from caraway.design import Design
from caraway.design.response import Response
from caraway.presentation.design_json import as_design
from caraway.presentation.text import Json
from caraway.report.schema import Report


def title_of(described: Json, otherwise: str) -> str:
    """`Described.title`, for a covariate that is held as JSON."""
    name = described.get("label") or otherwise
    return f"{name} ({described['unit']})" if "unit" in described else name


def covariate_titles(design: Design) -> dict[str, str]:
    """Two covariates with one label keep their names, or their strata could not be told apart."""
    titles = {covariate.name: covariate.title(covariate.name) for covariate in design.covariates}
    uses = Counter(titles.values())
    return {name: title if uses[title] == 1 else name for name, title in titles.items()}


def labelled(report: Report, design: Design) -> Report:
    """Terms keep their names, as a coefficient is of the centred and scaled covariate."""
    titles = covariate_titles(design)
    strata = []
    for stratum in report.strata:
        levels = {titles.get(name, name): level for name, level in stratum.covariates.items()}
        strata.append(stratum.model_copy(update={"covariates": levels}))
    baseline = [row.model_copy(update={"covariate": titles[row.covariate]}) for row in report.baseline]
    return report.model_copy(update={"strata": strata, "baseline": baseline})


def outcome_sentence(design: Design | Json) -> str:
    """What the response is, and which way is better."""
    response = as_design(design).response
    if response.label or response.unit:
        return f"The outcome is {response.title('the response')}. {_which_is_better(response)}"
    return _which_is_better(response)


def _which_is_better(response: Response) -> str:
    higher_is_better = response.better == "higher"
    if response.kind.compares_hazards:
        times = "Longer times" if higher_is_better else "Shorter times"
        return f"{times} to “{response.labels['1']}” are better." if response.labels else f"{times} are better."
    if response.levels:
        worst, *_, best = response.levels if higher_is_better else reversed(response.levels)
        return f"The scale runs from “{worst}”, the worst, to “{best}”, the best."
    if response.labels:
        rising = [response.labels["0"], response.labels["1"]]
        worse, better = rising if higher_is_better else reversed(rising)
        return f"“{better}” is better than “{worse}”."
    return f"{response.better.capitalize()} responses are better."
