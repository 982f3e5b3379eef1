"""Tiny samples are where solvers disagree, and one early false alarm would mark a trial unsound for good."""

import os

import numpy as np
import pytest

from caraway.audit.refit import FitChecker
from caraway.design import Design
from caraway.ledger.fits import to_record
from tests.support.trials import MODELS, any_design, categorical, continuous

COVARIATES = [continuous("age"), categorical("sex", "female", "male"), continuous("dose")]


@pytest.mark.parametrize(("family", "link"), MODELS)
def test_every_warm_refit_is_confirmed(family, link):
    design = Design.parse(any_design(family, link, covariates=COVARIATES))
    distribution, one = design.model.family, np.array([0])
    # Seed 68 meets a penalised likelihood with two modes.
    for seed in (68, *range(int(os.environ.get("CARAWAY_TEST_FUZZ_EXAMPLES", "10")))):
        rng, trial, checker = np.random.default_rng(seed), design.randomiser(), FitChecker(design.model)
        for n in range(14):
            x = np.array([[[1, rng.integers(30, 85), rng.random() < 0.3, round(rng.exponential(), 1)]]])
            y = distribution.sample(rng, np.array([0.35 if family == "binomial" else 1.2]), np.array(1.0)).round(1)
            y, event = y + 0.1 * (not distribution.admits(y[0])), float(rng.random() < 0.6)
            trial.admit(x, np.zeros((1, 1, 1)), np.zeros((1, 1), int))
            trial.respond(one, one + n, y, np.array([event if distribution.extra == "event" else 1.0]))
            assert checker.agrees(trial.cohort, to_record(trial.refit())), (seed, n)
        assert not checker.refits["unchecked"]
