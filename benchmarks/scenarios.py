"""The simulated trials that the studies share: a standard normal covariate, and sex with equal chances."""

TERMS = ("intercept", "age", "sex[male]")


def scenario(family, truth, patients, allocation=(), **more):
    """The default design. `truth` holds each arm's three coefficients."""
    arms = "abc"[: len(truth)]
    normal = family == "gaussian"
    return {
        "design": {
            "id": "default",
            "arms": list(arms),
            "covariates": [
                {"name": "age", "type": "continuous"},
                {"name": "sex", "type": "categorical", "levels": ["female", "male"]},
            ],
            "response": {"family": family, "better": "higher"},
            "allocation": {"strength": 1, **dict(allocation)},
        },
        "patients": patients,
        "covariates": {
            "age": {"distribution": "normal", "mean": 0, "sd": 1},
            "sex": {"distribution": "categorical", "probabilities": [0.5, 0.5]},
        },
        "truth": {
            arm: {"coefficients": dict(zip(TERMS, row, strict=True)), **({"dispersion": 1} if normal else {})}
            for arm, row in zip(arms, truth, strict=True)
        },
        **more,
    }
