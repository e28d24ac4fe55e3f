"""The finite-rank kernel that identified priors and posteriors are written in."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from hinfgp_jax.kernels.base import AbstractFeatureKernel
from hinfgp_jax.kernels.sections import (
    modal_features,
    reciprocal,
)
from hinfgp_jax.systems.base import Point, Poles


class ModalBasis(AbstractFeatureKernel):
    """A delay, times lead taps, Laguerre banks, a constant, and two features for each pole.

    Attributes:
        doubled: Which of `mode_poles` are double. Those carry the uncertainty of a pole's place.
        delay_poles: Of an all-pass filter that is applied `delay_repeats` times. One pole at 0
            gives a delay in samples, and in continuous time they are Padé's, padded with zeros.
    """

    bank_poles: Float[Array, " banks"]
    mode_poles: Complex[Array, " poles"]
    doubled: Bool[Array, " poles"]
    delay_poles: Complex[Array, " order"]
    delay_repeats: Float[Array, ""]
    lead_taps: int = eqx.field(static=True)
    bank_taps: tuple[int, ...] = eqx.field(static=True)
    continuous: bool = eqx.field(static=True)

    def features(self, z: Point) -> Complex[Array, " rank"]:
        poles = self.delay_poles
        sections = (1 - poles.conj() * z) * reciprocal(z - poles)
        all_pass = jnp.prod(jnp.where(self.continuous & (poles == 0), 1, sections))
        delay = jnp.exp(self.delay_repeats * jnp.log(jnp.where(all_pass == 0, 1e-300, all_pass)))
        # A lead tap that would precede the input has no weight, but must stay causal all the same.
        reach = jnp.arange(1, self.lead_taps + 1) <= self.delay_repeats
        banks, modes = (self.bank_poles, self.bank_taps), (self.mode_poles, self.doubled)
        return delay * modal_features(z, reach, banks, modes, self.continuous)

    def poles(self) -> Poles:
        # A bank's high powers turn as fast as a pole that much closer to the circle.
        nearer = 1 - (1 - abs(self.bank_poles)) / jnp.array(self.bank_taps)
        sharp = jnp.where(self.bank_poles < 0, -nearer, nearer)
        return jnp.concatenate([self.bank_poles, sharp, self.mode_poles, self.delay_poles])

    def __repr__(self) -> str:
        return f"ModalBasis({sum(self.bank_taps)} taps, {self.mode_poles.shape[-1]} poles)"
