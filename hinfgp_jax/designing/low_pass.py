"""The filter that rolls a controller off."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from hinfgp_jax.controllers import AbstractController
from hinfgp_jax.systems.blocks import AbstractBlock
from hinfgp_jax.systems.lti import LTI
from hinfgp_jax.systems.parameters import Parameter
from hinfgp_jax.systems.polynomials import tustin

_DAMPINGS = 0.4, 2.0  # below, it is a resonance; above, a first-order lag


class LowPass(AbstractController, AbstractBlock):
    """`w^2 / (s^2 + 2 damping w s + w^2)`, with `w = frequency` in rad/s."""

    _frequency: Parameter
    _damping: Parameter

    def __init__(
        self, frequency: float = 1.0, damping: float = 0.7, *, dt: float | None = None
    ) -> None:
        self._frequency = Parameter(frequency, 0, name="frequency")
        self._damping, self.dt = Parameter(damping, *_DAMPINGS, name="damping"), dt

    @property
    def frequency(self) -> Float[Array, ""]:
        return self._frequency.value

    @property
    def damping(self) -> Float[Array, ""]:
        return self._damping.value

    def to_lti(self) -> LTI:
        if self.dt is None:
            raise ValueError("this LowPass has no time base yet: give it dt")
        return LTI(*(self._sampled(self.dt) if self.dt else self._fraction()), self.dt)

    def _fraction(self) -> Float[Array, "2 3"]:
        w = self.frequency
        return jnp.array([[0, 0, w**2], [1, 2 * self.damping * w, w**2]])

    def _sampled(self, period: ArrayLike) -> tuple[Array, Array]:
        num, den = self._fraction() @ tustin(2, period)
        return num / den[0], den / den[0]

    def __repr__(self) -> str:
        return f"LowPass(frequency={self._frequency!r}, damping={self._damping!r}, dt={self.dt})"
