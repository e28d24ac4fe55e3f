"""Measurements."""

from hinfgp_jax.data.containers import FrequencyData, TimeData

__all__ = ["FrequencyData", "TimeData"]
