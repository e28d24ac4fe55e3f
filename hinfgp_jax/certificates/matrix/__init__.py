"""Bounds on the largest singular value of an uncertain matrix. See docs/multivariable.md."""
