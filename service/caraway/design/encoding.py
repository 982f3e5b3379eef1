"""How a design's covariates and sites become the arrays that the statistics take."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from caraway.design.covariates import Categorical, Continuous
from caraway.stats.linalg import Array

#: None stands for a covariate that is not yet known.
Values = dict[str, float | str | None]


class TermEncoding:
    """The d terms are the intercept, each covariate's own, and the interactions' products.

    The F factors are the categorical covariates, and then the site.
    """

    def __init__(
        self, covariates: Sequence[Continuous | Categorical], interactions: Sequence[Sequence[str]], sites: list[str]
    ) -> None:
        self._covariates = covariates
        self._interactions = interactions
        self._site_index: dict[str | None, int] = {site: index for index, site in enumerate(sites)}
        has_splines = any(isinstance(covariate, Continuous) and covariate.knots for covariate in covariates)
        self._has_plain_terms = not has_splines and not interactions

        terms_of = {covariate.name: covariate.terms for covariate in covariates}
        self.terms = ["intercept"]
        adjusting = {covariate.name for covariate in covariates if covariate.steers is False}
        steers = [True]
        for covariate in covariates:
            self.terms += covariate.terms
            steers += [covariate.name not in adjusting for _ in covariate.terms]
        for one, other in interactions:
            products = [f"{left}:{right}" for left in terms_of[one] for right in terms_of[other]]
            self.terms += products
            steers += [adjusting.isdisjoint((one, other)) for _ in products]
        #: The places of the terms that steer the allocation. A product steers if both of its covariates do.
        self.steering = [place for place, term_steers in enumerate(steers) if term_steers]

        self.factors = {
            covariate.name: covariate.levels for covariate in covariates if isinstance(covariate, Categorical)
        }
        if sites:
            self.factors["site"] = sites

    def codes(self, patients: Sequence[Values]) -> list[Array]:
        """Each covariate's values or level numbers, (n,)."""
        return [covariate.codes([values[covariate.name] for values in patients]) for covariate in self._covariates]

    def encode(self, patients: Sequence[Values], sites: Sequence[str | None]) -> tuple[Array, Array]:
        """Terms (n, d) and levels (n, F) of checked covariates."""
        if len(patients) == 1 and self._has_plain_terms:
            return self._encode_one(patients[0], sites[0])
        return self.assemble(self.codes(patients), np.array([self._site_index.get(site, 0) for site in sites], int))

    def _encode_one(self, values: Values, site: str | None) -> tuple[Array, Array]:
        """The very same numbers, for an enrolment. Arrays of one would take ten times as long."""
        x = [1.0]
        levels = []
        for covariate in self._covariates:
            value: Any = values[covariate.name]
            if isinstance(covariate, Categorical):
                level = covariate.code(value)
                levels.append(level)
                x += [float(level == other) for other in range(1, len(covariate.levels))]
            else:
                number = covariate.if_missing if value is None else value
                x.append(np.nan if number is None else (float(number) - covariate.center) / covariate.scale)
        if self._site_index:
            levels.append(self._site_index.get(site, 0))
        return np.array([x]), np.array([levels], np.int32)

    def assemble(self, codes: Sequence[Array], site: Array) -> tuple[Array, Array]:
        """Terms (…, d) and levels (…, F) from each covariate's values or level numbers (…)."""
        x = np.ones((*site.shape, len(self.terms)))
        levels = np.empty((*site.shape, len(self.factors)), np.int32)
        terms_of = {}
        factor = 0
        for covariate, code in zip(self._covariates, codes, strict=True):
            terms_of[covariate.name] = covariate.encode(code)
            if isinstance(covariate, Categorical):
                levels[..., factor] = code
                factor += 1
        if self._site_index:
            levels[..., factor] = site

        blocks = list(terms_of.values())
        if site.size:
            for one, other in self._interactions:
                products = terms_of[one][..., :, None] * terms_of[other][..., None, :]
                blocks.append(products.reshape(*site.shape, -1))
        term = 1
        for block in blocks:
            x[..., term : term + block.shape[-1]] = block
            term += block.shape[-1]
        return x, levels

    def disassemble(self, x: Array, levels: Array) -> tuple[list[Array], Array]:
        """The reverse of `assemble`."""
        codes = []
        for covariate in self._covariates:
            if isinstance(covariate, Categorical):
                codes.append(levels[..., list(self.factors).index(covariate.name)])
            else:
                codes.append(x[..., self.terms.index(covariate.name)] * covariate.scale + covariate.center)
        site = levels[..., -1] if self._site_index else np.zeros(x.shape[:-1], int)
        return codes, site
