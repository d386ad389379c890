"""Priors on x: what a denoiser, or SBL, believes of the entries."""
