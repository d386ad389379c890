"""Least squares on columns, H_K and spectra."""
