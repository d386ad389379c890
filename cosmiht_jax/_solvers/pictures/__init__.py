"""Solvers whose x is the picture itself."""
