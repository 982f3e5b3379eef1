"""Covariate-adjusted response-adaptive randomisation for live clinical trials."""

__version__ = "0.1.0"
