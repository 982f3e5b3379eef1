"""Allocating: the randomiser, its rules, and the variance of the proportions that they lead to."""
