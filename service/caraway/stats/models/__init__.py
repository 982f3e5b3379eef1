"""Fitting: families and links, the solver, separation, and the covariance of the estimates."""
