"""Cascades of solvers: the walk through a list, its judges, and the stages of the defaults."""
