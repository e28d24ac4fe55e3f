"""Validation, compilation, elementary numerics and optional imports."""
