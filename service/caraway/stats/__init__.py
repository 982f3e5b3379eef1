"""The statistical core: NumPy only, no I/O.

Arrays lead with a replicate axis, and a live trial is a batch of one. Shapes are written with B replicates, n patients,
K arms, d terms, F factors, and G models of p parameters each (K of d with separate slopes, one of K + d − 1 with common
slopes). S counts samples that are fitted together, m the items of one call, and T a survival curve's distinct times.

"The paper" is Zhang, Hu, Cheung and Chan, Asymptotic properties of covariate-adjusted adaptive designs.
docs/explanation/allocation.md sets out the methods, and docs/reference/glossary.md the symbols.
"""
