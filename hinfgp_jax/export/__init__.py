"""For other tools: frequency responses, state-space models, weights and digital controllers."""

from hinfgp_jax.export.digital import DigitalController, digital_controller
from hinfgp_jax.export.reduction import ReducedModel, state_space
from hinfgp_jax.export.responses import frequency_response
from hinfgp_jax.export.weights import error_weight

__all__ = [
    "DigitalController",
    "ReducedModel",
    "digital_controller",
    "error_weight",
    "frequency_response",
    "state_space",
]
