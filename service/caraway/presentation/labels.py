"""A report with the design's own words in place of its covariates' names."""

from caraway.presentation.text import Json


def title_of(described: Json, otherwise: str) -> str:
    return (described.get("label") or otherwise) + (f" ({described['unit']})" if "unit" in described else "")


def covariate_titles(design: Json) -> dict[str, str]:
    """Two covariates with one label keep their names, or their strata could not be told apart."""
    titles = {each["name"]: title_of(each, each["name"]) for each in design["covariates"]}
    return {name: title if list(titles.values()).count(title) == 1 else name for name, title in titles.items()}


def labelled(report: Json, design: Json) -> Json:
    """Terms keep their names, as a coefficient is of the centred and scaled covariate."""
    titles = covariate_titles(design)
    strata = [
        {**each, "covariates": {titles.get(name, name): level for name, level in each["covariates"].items()}}
        for each in report["strata"]
    ]
    baseline = [{**each, "covariate": titles[each["covariate"]]} for each in report["baseline"]]
    return {**report, "strata": strata, "baseline": baseline}


def outcome_sentence(design: Json) -> str:
    """What the response is, and which way is better."""
    response = design["response"]
    higher = response["better"] == "higher"
    labels = response.get("labels")
    family = response["family"]
    what = f"The outcome is {title_of(response, 'the response')}. " if {"label", "unit"} & response.keys() else ""
    if family == "exponential":
        event = f" to “{labels['1']}”" if labels else ""
        return f"{what}{'Longer' if higher else 'Shorter'} times{event} are better."
    if levels := response.get("levels"):
        best, worst = (levels[-1], levels[0]) if higher else (levels[0], levels[-1])
        return f"{what}The scale runs from “{worst}”, the worst, to “{best}”, the best."
    if labels:
        return f"{what}“{labels['1' if higher else '0']}” is better than “{labels['0' if higher else '1']}”."
    return f"{what}{response['better'].capitalize()} responses are better."
