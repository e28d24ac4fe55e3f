"""Feedback loops around a GP plant: certificates, tuning and where to measure next."""
