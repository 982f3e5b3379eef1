"""Slow, plain computations that share no code with the product."""

import warnings

import numpy as np
import statsmodels.api as sm
from scipy import optimize, special, stats

LINKS = {
    "logit": sm.families.links.Logit,
    "probit": sm.families.links.Probit,
    "cloglog": sm.families.links.CLogLog,
    "identity": sm.families.links.Identity,
    "log": sm.families.links.Log,
    "inverse": sm.families.links.InversePower,
}
FAMILIES = {
    "binomial": sm.families.Binomial,
    "gaussian": sm.families.Gaussian,
    "ordinal": sm.families.Gaussian,
    "poisson": sm.families.Poisson,
    "negative_binomial": sm.families.NegativeBinomial,
    "gamma": sm.families.Gamma,
    "inverse_gaussian": sm.families.InverseGaussian,
}


def glm(x, y, family="binomial", link=None, extra=None, alpha=None):
    """A tightly converged statsmodels fit. Censored times are fitted as Poisson events, which negates θ."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if family == "exponential":
            model = sm.GLM(extra, -x, sm.families.Poisson(), exposure=np.maximum(y, 1e-9))
            start = sm.GLM(extra, -x, sm.families.Poisson(), exposure=y + y.mean() / 1000).fit().params
            return model.fit(method="newton", start_params=start, tol=1e-13)
        distribution = FAMILIES[family](
            **({"link": LINKS[link]()} if link else {}), **({"alpha": alpha} if alpha else {})
        )
        exposure = extra if family in ("poisson", "negative_binomial") else None
        return sm.GLM(y, x, distribution, exposure=exposure).fit(tol=1e-13, tol_criterion="params", maxiter=300)


def sandwich(result):
    """From statsmodels' scores and expected information: its own sandwich uses the observed information."""
    scores, bread = result.model.score_obs(result.params, scale=result.scale), np.asarray(result.cov_params())
    return bread @ scores.T @ scores @ bread


def separated(x, y):
    """Whether some direction orders binary responses without error."""
    signed = x * (2 * y - 1)[:, None]
    return -optimize.linprog(-signed.sum(axis=0), A_ub=-signed, b_ub=np.zeros(len(y)), bounds=(-1, 1)).fun > 1e-7


def firth(x, y, family="binomial", link="logit", extra=None, alpha=None):
    """Maximise the penalised likelihood with a general optimiser and numerical gradients."""

    def loss(theta):
        eta = x @ theta
        if family == "exponential":
            weight = y * np.exp(-eta)
            likelihood = -extra * eta - weight
        elif family == "binomial":
            inverse = LINKS[link]()
            mean = inverse.inverse(eta)
            likelihood, weight = stats.bernoulli.logpmf(y, mean), inverse.inverse_deriv(eta) ** 2 / (mean * (1 - mean))
        else:
            mean = extra * np.exp(eta)
            weight = mean / (1 + (alpha or 0) * mean)
            likelihood = stats.nbinom.logpmf(y, 1 / alpha, weight / mean) if alpha else stats.poisson.logpmf(y, mean)
        return -likelihood.sum() - np.linalg.slogdet(x.T @ (x * weight[:, None]))[1] / 2

    with np.errstate(all="ignore"):
        return optimize.minimize(loss, np.zeros(x.shape[1]), method="BFGS", jac="3-point", options={"gtol": 1e-9}).x


def logistic(x, y):
    """The MLE, or where there is none Firth's estimate by his own adjusted scores."""
    if not separated(x, y):
        return glm(x, y).params
    theta = np.zeros(x.shape[1])
    for _ in range(5000):
        mean = special.expit(x @ theta)
        weight = mean * (1 - mean)
        inverse = np.linalg.pinv(x.T @ (x * weight[:, None]))
        leverage = weight * np.einsum("ij,jk,ik->i", x, inverse, x)
        step = inverse @ x.T @ (y - mean + leverage * (0.5 - mean))
        theta = theta + step / 2
        if np.abs(step).max() < 1e-11:
            return theta
    raise AssertionError("Firth's iteration did not converge")


def jacobian(function, at, step=1e-6):
    """Central differences; the last axes are those of `at`."""
    at = np.asarray(at, float)
    shifts = np.eye(at.size).reshape(at.size, *at.shape) * step
    columns = np.stack([(function(at + shift) - function(at - shift)) / (2 * step) for shift in shifts], axis=-1)
    return columns.reshape(*columns.shape[:-1], *at.shape)


def terms(design, frame):
    columns = [np.ones(len(frame))]
    for covariate in design["covariates"]:
        values = np.asarray(frame[covariate["name"]])
        if covariate["type"] == "continuous":
            columns.append((values - covariate.get("center", 0)) / covariate.get("scale", 1))
        else:
            columns += [values == level for level in covariate["levels"][1:]]
    return np.column_stack(columns).astype(float)


def column(arm, field):
    return np.array([coefficient[field] for coefficient in arm["coefficients"]], float)
