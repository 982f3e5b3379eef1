"""Design-based comparisons, slowly and plainly, sharing no code with the product.

A trial is a table with `arm`, `response` (NaN while outstanding), perhaps `exposure` or `event`, and each arm's chance
in `chance.ARM`. Every patient in it could have had both of the arms compared.
"""

from types import SimpleNamespace

import numpy as np
import statsmodels.api as sm
from scipy import optimize, stats

from tests.support import oracle


def with_chances(frame, arms, chances):
    chances = np.broadcast_to(chances, (len(frame), len(arms)))
    return frame.assign(**{f"chance.{arm}": chances[:, k] for k, arm in enumerate(arms)})


def as_imported(frame, arms):
    return with_chances(frame, arms, [(frame.arm == arm).mean() for arm in arms])


def given_chances(frame, arms):
    """Row i, from 1, had the chance 0.2 + 0.1(i mod 7) of the second arm."""
    second = 0.2 + 0.1 * (np.arange(1, len(frame) + 1) % 7)
    return with_chances(frame, arms, np.c_[1 - second, second])


def observed(frame, arm):
    return ((frame.arm == arm) & frame.response.notna()).to_numpy()


def working_model(body, frame, arm):
    """m and h for every patient."""
    x, y, on = oracle.terms(body, frame), frame.response.to_numpy(float), observed(frame, arm)
    t, response = np.asarray(frame.get("exposure", np.ones(len(y)))), body["response"]
    fit = oracle.glm(x[on], y[on], response["family"], response.get("link"), t[on], response.get("alpha"))
    h = np.zeros(len(y))
    h[on] = fit.get_hat_matrix_diag(observed=False)
    return fit.family.link.inverse(x @ fit.params).clip(np.nanmin(y / t), np.nanmax(y / t)), h


def one_arm(frame, arm, m, h):
    on, p, h = observed(frame, arm), frame[f"chance.{arm}"].to_numpy(), np.minimum(h, 0.9)
    y, t = frame.response.to_numpy(float), np.asarray(frame.get("exposure", np.ones(len(frame))))
    q = p * np.mean(on / p)
    r = np.where(on, y - t * m, 0) / np.average(t[on], weights=1 / p[on])
    c = np.mean(r / q)
    e = on * (r - c)
    return SimpleNamespace(mean=m.mean() + c, m=m, h=h, q=q, r=r, e=e, f=m - m.mean() + e / (q * (1 - h)))


def contrast(control, arm):
    n = len(arm.f)
    first = np.sum((arm.f - control.f) ** 2) / n**2
    second = sum(np.sum(each.e**2 / ((1 - each.h) * arm.q * control.q)) for each in (control, arm)) / n**2
    log_ratio = np.sum((arm.f / arm.mean - control.f / control.mean) ** 2) / n**2
    return SimpleNamespace(
        arms=(control, arm),
        means=[control.mean, arm.mean],
        estimate=arm.mean - control.mean,
        errors=np.sqrt([first, second]),
        std_error=np.sqrt(max(first, second)),
        z=(arm.mean - control.mean) / np.sqrt(max(first, second)),
        log_ratio_error=np.sqrt(log_ratio * max(1, second / first)),
    )


def augmented(body, frame, arm, rows=slice(None)):
    """A stratum's `rows` keep the whole trial's fits."""
    models = {each: working_model(body, frame, each) for each in (body["arms"][0], arm)}
    return contrast(*(one_arm(frame[rows], each, m[rows], h[rows]) for each, (m, h) in models.items()))


def plain_heterogeneity(found, x):
    control, arm = found.arms
    fit = sm.OLS(arm.m + arm.r / arm.q - control.m - control.r / control.q, x).fit()
    inflated = arm.m + arm.r / (arm.q * (1 - arm.h)) - control.m - control.r / (control.q * (1 - control.h))
    rows = np.linalg.pinv(x)[1:] * (inflated - fit.fittedvalues)
    return stats.chi2.sf(fit.params[1:] @ np.linalg.solve(rows @ rows.T, fit.params[1:]), x.shape[1] - 1)


def star(z, m):
    """z*, for m responses on the two arms."""
    return z / np.sqrt(1 + z**2 / m)


def unstar(c, m):
    """The z whose z* is c."""
    return optimize.brentq(lambda z: star(z, m) - c, -1e4, 1e4, xtol=1e-13)


def reach(m, tuned_to, alpha):
    """Waudby-Smith and others' confidence sequence in standard errors, written with their ρ²."""
    rho2 = (-2 * np.log(alpha) + np.log(1 - 2 * np.log(alpha))) / tuned_to
    return np.sqrt(m) * np.sqrt(2 * (m * rho2 + 1) / (m**2 * rho2) * np.log(np.sqrt(m * rho2 + 1) / alpha))


def timed(frame, arms):
    """Times, events, weights and which of two arms, for their patients who have a response."""
    rows = frame[frame.arm.isin(arms) & frame.response.notna()]
    second = (rows.arm == arms[1]).to_numpy()
    weight = 1 / np.where(second, rows[f"chance.{arms[1]}"], rows[f"chance.{arms[0]}"])
    return rows.response.to_numpy(float), rows.event.to_numpy(float), weight, second


def area(time, event, weight, horizon):
    """Under the weighted Kaplan–Meier curve."""
    moments = np.unique(time[(event == 1) & (time < horizon)])[:, None]
    curve = np.cumprod(1 - (time == moments) @ (weight * event) / ((time >= moments) @ weight))
    return np.r_[1, curve] @ np.diff(np.r_[0, moments[:, 0], horizon])


def restricted_means(frame, arms, horizon):
    """A patient's influence is how the area moves with their weight, by finite differences."""

    def one(arm):
        on, p = observed(frame, arm), frame[f"chance.{arm}"].to_numpy()
        time, event, q = frame.response.to_numpy()[on], frame.event.to_numpy()[on], p * np.mean(on / p)
        e, h = np.zeros(len(frame)), on / (q * len(frame))
        e[on] = oracle.jacobian(lambda weight: area(time, event, weight, horizon), h[on], step=1e-7)
        return SimpleNamespace(mean=area(time, event, h[on], horizon), e=e, h=h, q=q, f=e / (q * (1 - h)))

    return contrast(*map(one, arms))


def cox(frame, arms):
    """The log hazard ratio, and its error by the infinitesimal jackknife, which is Lin and Wei's."""
    time, event, weight, second = timed(frame, arms)
    at_risk = 1.0 * (time >= time[:, None])

    def score(beta, weight):
        risk = weight * np.exp(beta * second)
        return (weight * event) @ (second - at_risk @ (risk * second) / (at_risk @ risk))

    beta = optimize.brentq(score, -10, 10, args=(weight,), xtol=1e-13)
    slope = oracle.jacobian(lambda at: score(at[0], weight), [beta])[0]
    return beta, np.linalg.norm(weight * oracle.jacobian(lambda at: score(beta, at), weight) / slope)


def margin_test(frame, arms, ratio):
    """Cox's score at that hazard ratio, over two errors that allow for skewness: the robust one and the null's."""
    time, event, weight, second = timed(frame, arms)
    risk = (time >= time[:, None]) * ratio**second  # a row for each patient's time

    def score(weight):
        return (weight * event) @ (second - risk @ (weight * second) / (risk @ weight))

    # What an event at each time would add to the score if it fell on each patient, and the chance that it does.
    jump = weight * (second - (risk @ (weight * second) / (risk @ weight))[:, None])
    chance = risk / risk.sum(axis=1, keepdims=True)
    variance, third_moment = (event @ (chance * jump**power).sum(axis=1) for power in (2, 3))
    change = score(weight) * third_moment / variance
    robust = np.sum((weight * oracle.jacobian(score, weight)) ** 2)
    # One of the two can be negative, and is then not the larger.
    return -score(weight) / np.sqrt(np.maximum([robust - 0.75 * change, variance + 0.25 * change], 1e-300))


def log_rank(body, frame, arm):
    """The scores Λ̂(t) − δ, compared with a linear model."""
    arms = [body["arms"][0], arm]
    time, event, weight, _ = timed(frame, arms)
    jumps = weight * event / ((time >= time[:, None]) @ weight)
    scores = frame.assign(response=np.nan)
    scores.loc[observed(frame, arms[0]) | observed(frame, arm), "response"] = (time <= time[:, None]) @ jumps - event
    return augmented({**body, "response": {"family": "gaussian"}}, scores, arm)
