import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

from tests.support.api import ok
from tests.support.trials import any_design, continuous


def test_common_slopes_reproduce_the_closed_forms(lite):
    """Bandyopadhyay and Biswas' design with T = 2, σ = 1.5, μ1 − μ2 = 1, on simulated patients at its limit."""
    rng, n, t, sigma, a, spread = np.random.default_rng(0), 40_000, 2, 1.5, 0.7, 1.2
    v = stats.norm.cdf([1 / t, -1 / t])
    first, x = rng.random(n) < v[0], rng.normal(a, spread, n)
    frame = pd.DataFrame({"patient_id": range(n), "arm": np.where(first, "control", "treatment"), "x": x})
    lite.create(
        any_design(
            "gaussian", rule="probit", response={"slopes": "common"}, allocation={"strength": 1 / t, "floor": 0}
        ),
        covariates=[continuous("x")],
    )
    ok(lite.upload(frame.assign(response=first + 2 * x + rng.normal(0, sigma, n))), 201)
    report = lite.report()
    joint = np.array(report["joint_variance"])
    assert_allclose(joint[::2, ::2], sigma**2 * (np.diag(1 / v) + a**2 / spread**2), rtol=0.04)
    assert_allclose(joint[1::2, 1::2], sigma**2 / spread**2, rtol=0.04)
    assert_allclose(report["allocation"]["target"], v, atol=0.01)
    corrected = v.prod() + 2 * sigma**2 / v.prod() * stats.norm.pdf(1 / t) ** 2 / t**2
    assert_allclose(report["allocation"]["sigma"][0][0], corrected, rtol=0.03)
