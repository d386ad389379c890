"""The solver for an unknown k: learn a prior from y, and take the posterior mean."""
