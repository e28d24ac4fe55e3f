"""Uncertain plants, the feedback loops around them, and their certificates."""
