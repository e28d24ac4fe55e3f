"""Differentiable controllers. `*` connects them in series, as a product of transfer matrices.

Each is defined in `s`, with times in seconds and frequencies in rad/s, and is sampled by Tustin's
rule. With `dt=None` it takes the time base of the plant that it meets. Wrap a value in `fixed` to
keep it from being tuned. Any Equinox module with a method `to_lti()` is a controller too.
"""

from hinfgp_jax.controllers.base import AbstractController, Gain, MatrixGain, Series
from hinfgp_jax.controllers.base import Setting as Setting
from hinfgp_jax.controllers.matrix import Diagonal, MatrixFixedOrder, MatrixPID
from hinfgp_jax.controllers.single import PI, PID, FixedOrder, LeadLag, Notch

__all__ = [
    "PI",
    "PID",
    "AbstractController",
    "Diagonal",
    "FixedOrder",
    "Gain",
    "LeadLag",
    "MatrixFixedOrder",
    "MatrixGain",
    "MatrixPID",
    "Notch",
    "Series",
]
