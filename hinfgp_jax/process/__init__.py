"""Gaussian processes over transfer functions, and conditioning them on data."""
