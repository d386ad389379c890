"""The problem, the solver, the result, and the one scan."""
