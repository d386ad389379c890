"""Cascades of solvers: the loop over their stages, the comparison of answers, and the stages."""
