"""Searching for the design that serves a trial's patients best, and keeps its power and its error rate."""
