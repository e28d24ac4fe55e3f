"""Models for other tools: frequency responses, state-space models and uncertainty weights."""

from hinfgp_jax.export.reduction import ReducedModel, state_space
from hinfgp_jax.export.responses import frequency_response
from hinfgp_jax.export.weights import error_weight

__all__ = ["ReducedModel", "error_weight", "frequency_response", "state_space"]
