"""Known systems: time bases, rational functions, conversions and constrained parameters."""
