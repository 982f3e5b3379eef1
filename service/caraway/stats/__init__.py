"""The statistical core: NumPy only, no I/O.

Arrays lead with a replicate axis, and a live trial is a batch of one. Shapes are written with B replicates, n patients,
K arms, d terms, and G models of p parameters each (K of d with separate slopes, one of K + d − 1 with common slopes).
"""
