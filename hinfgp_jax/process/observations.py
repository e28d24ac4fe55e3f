"""Frequency and time data in one form: `values = gains * f(points) + transient + noise`.

A record takes this form exactly under the DFT, which is a unitary change of basis and no spectral
estimate. The transient is the leakage of the initial and final states, and shares the poles of `f`.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from hinfgp_jax.data import FrequencyData, TimeData
from hinfgp_jax.kernels.base import (
    AbstractFeatureKernel,
    AbstractKernel,
    Filtered,
    typical_lag,
)
from hinfgp_jax.systems import AbstractSystem, Gain, Point, Poles
from hinfgp_jax.timebase import on_circle, to_angle

_MEAN_STATES = 24


class Observations(eqx.Module):
    points: Complex[Array, " n"]
    gains: Complex[Array, " n"]
    values: Complex[Array, " n"]
    variance: Float[Array, " n"] | None
    transient: AbstractKernel | None = None
    samples: int | None = eqx.field(static=True, default=None)
    """The length of the record, if these are its DFT."""

    @property
    def dimension(self) -> int:
        """How many real numbers were measured. A Nyquist bin's imaginary part is not one."""
        return 2 * len(self.points) if self.samples is None else self.samples - 1

    @property
    def noise(self) -> Float[Array, " n"]:
        """`variance`, once it has been given or learned."""
        assert self.variance is not None
        return self.variance

    def with_variance(self, variance: Float[Array, "..."]) -> "Observations":
        variance = jnp.broadcast_to(variance, self.points.shape)
        return eqx.tree_at(lambda x: x.variance, self, variance, is_leaf=lambda x: x is None)

    def take(self, index: Int[Array, " m"]) -> "Observations":
        points, gains, values = self.points[index], self.gains[index], self.values[index]
        return Observations(points, gains, values, self.noise[index], self.transient)

    def less(self, mean: AbstractSystem | None) -> "Observations":
        if mean is None:
            return self
        residual = self.values - self.gains * jax.vmap(mean)(self.points)
        return eqx.tree_at(lambda x: x.values, self, residual)


def from_sweep(data: FrequencyData, omega_ref: Float[Array, ""]) -> Observations:
    points = on_circle(to_angle(data.omega, data.dt, omega_ref))
    observations = Observations(points, jnp.ones_like(points), data.response.ravel(), None)
    if data.variance is None:
        return observations
    return observations.with_variance(data.variance.ravel())


def from_record(
    data: TimeData, kernel: AbstractKernel, mean: AbstractSystem | None
) -> Observations:
    """`kernel` and `mean` are the prior's, from which the transient takes its poles."""
    samples = len(data.u)
    # Bin 0 holds the offsets. The Nyquist bin has all its noise in the real part.
    bins = np.arange(1, samples // 2 + 1)
    scale = np.where(2 * bins == samples, np.sqrt(0.5), 1.0)
    gains, values = (jnp.fft.rfft(x.ravel(), norm="ortho")[1:] * scale for x in (data.u, data.y))
    points = on_circle(2 * np.pi * bins / samples)
    transient = None if data.period else _transient(kernel, mean, jnp.var(data.u), samples)
    observations = Observations(points, gains, values, None, transient, samples)
    if data.variance is None:
        return observations
    return observations.with_variance(data.variance.ravel())


def _transient(
    kernel: AbstractKernel, mean: AbstractSystem | None, power: Array, samples: int
) -> AbstractKernel:
    """What an input of the record's power leaves behind, at both ends, over the prior's memory."""
    probes = on_circle(jnp.append(jnp.linspace(0.1, 3.0, 8), _angles(kernel.poles())))
    lag = jnp.max(jax.vmap(lambda z: typical_lag(kernel.evaluate, z))(probes))
    transient = Filtered(kernel, Gain(jnp.sqrt(4 * power * (1 + lag) / samples + 1e-300)))
    if mean is None:
        return transient
    return transient + Filtered(_FreeResponses(mean), Gain(jnp.sqrt(4 * power / samples + 1e-300)))


def _angles(poles: Poles) -> Float[Array, " poles"]:
    poles = jax.lax.stop_gradient(poles)
    return abs(jnp.angle(poles))


class _FreeResponses(AbstractFeatureKernel):
    """The free responses of a known system after sinusoids, its resonant ones among them."""

    system: AbstractSystem

    def features(self, z: Point) -> Complex[Array, " rank"]:
        poles = jax.lax.stop_gradient(self.system.poles())
        reach = 1 - abs(poles)
        # Each sinusoid grows at the rate at which its mode decays, and has unit energy.
        radii = 1 + jnp.append(jnp.full(_MEAN_STATES, 0.1), reach)
        angles = jnp.append(jnp.linspace(0.05, 3.1, _MEAN_STATES), _angles(poles))
        x = radii * on_circle(angles)
        at_x, at_z = jax.vmap(self.system)(x), self.system(z)
        upper, lower = (at_x - at_z) / (z - x), (at_x.conj() - at_z) / (z - x.conj())
        size = z * jnp.sqrt(radii**2 - 1)
        return jnp.concatenate([size * (upper + lower) / 2, size * (upper - lower) / 2j])

    def poles(self) -> Poles:
        return self.system.poles()
