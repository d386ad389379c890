"""Argument checks, safe arithmetic and workarounds for JAX."""
