"""Each of Caraway's families and links as statsmodels has it."""

from statsmodels.genmod import families

from caraway.stats.models.families import Family

LINKS = {
    "identity": families.links.Identity,
    "log": families.links.Log,
    "inverse": families.links.InversePower,
    "logit": families.links.Logit,
    "probit": families.links.Probit,
    "cloglog": families.links.CLogLog,
}
FAMILIES = {
    "binomial": families.Binomial,
    "gaussian": families.Gaussian,
    "ordinal": families.Gaussian,
    "poisson": families.Poisson,
    "negative_binomial": families.NegativeBinomial,
    "gamma": families.Gamma,
    "inverse_gaussian": families.InverseGaussian,
    # Censored exponential times have the likelihood of Poisson events over those times, with η negated.
    "exponential": families.Poisson,
}


def counterpart(family: Family) -> families.Family:
    settings = {"alpha": family.alpha} if family.alpha else {}
    return FAMILIES[family.name](LINKS[family.link.name](), **settings)
