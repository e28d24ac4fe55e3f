"""Tail bounds on the Frobenius norm of a sum of independent mixtures of Gaussian matrices.

For a Gaussian `X` with a mean of zero, `E cosh(t |X|) <= exp(t^2 E|X|^2 / 2)`. The means of the
components add at most their norms, and the expectation over components factorises.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hinfgp_jax._core.arithmetic import LEAST_POWER

# Chernoff's parameters, in units of the inverse of the root mean square. Any of them is valid.
_TILTS = np.geomspace(0.05, 40, 64)


class Spread(NamedTuple):
    log_weights: Float[Array, "groups components"]
    offsets: Float[Array, "groups components"]
    """The squared norm of each component's mean."""
    variances: Float[Array, "groups components"]
    """The expected squared norm of its error about that."""

    def size(self) -> Float[Array, ""]:
        """The root mean square of the norm."""
        squares = jnp.exp(self.log_weights) * (self.offsets + self.variances)
        return jnp.sqrt(squares.sum() + LEAST_POWER)

    def log_beyond(self, level: Float[Array, ""]) -> Float[Array, ""]:
        """Above the logarithm of the probability that the norm reaches `level`."""
        # The last tilt is the best one for a Gaussian, so that its bound is smooth.
        tilts = jnp.append(_TILTS, jnp.minimum(level / self.size(), 1e100))
        return jnp.min(self._log_moments(tilts) - tilts * level / self.size())

    def level(self, probability: float) -> Float[Array, ""]:
        """One that the norm reaches with at most this probability."""
        return self.size() * jnp.min((self._log_moments(_TILTS) - math.log(probability)) / _TILTS)  # type: ignore[arg-type]

    def _log_moments(self, tilts: Array) -> Array:
        """Above `log E exp(tilt * norm / size)`."""
        offsets = jnp.sqrt(self.offsets + LEAST_POWER**1.5) / self.size()
        variances = self.variances / self.size() ** 2
        if self.log_weights.shape[1] == 1:
            return math.log(2) + tilts * offsets.sum() + tilts**2 / 2 * variances.sum()
        tilts = tilts[:, None, None]
        terms = self.log_weights[None] + tilts * offsets[None] + tilts**2 / 2 * variances[None]
        return math.log(2) + jax.nn.logsumexp(terms, axis=2).sum(axis=1)
