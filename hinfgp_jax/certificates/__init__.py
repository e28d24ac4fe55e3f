"""Bounds on the probability that a Nyquist curve leaves a region."""
