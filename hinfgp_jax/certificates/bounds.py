"""Certificates for one process: its peak gain, and any integral quadratic constraint."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from hinfgp_jax._core.compiling import jit
from hinfgp_jax._core.validation import checked_positive, checked_probability
from hinfgp_jax.certificates.quadrature.gradients import stop_gradient
from hinfgp_jax.certificates.quadrature.integrator import (
    DEFAULT_PANELS,
    DEFAULT_RTOL,
    Accuracy,
    integrate,
    with_retry,
)
from hinfgp_jax.certificates.quadrature.levels import least_level
from hinfgp_jax.certificates.regions.base import Scalar
from hinfgp_jax.certificates.regions.constraints import (
    GainLimit,
    as_constraint,
    band_region,
    checked_gp,
)
from hinfgp_jax.certificates.regions.quadric import QuadricRegion
from hinfgp_jax.certificates.result import Certificate
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.interface import mean_at, variance_at
from hinfgp_jax.systems.timebase import on_circle


def excursion_bound(
    gp: GP,
    gamma: Any,
    *,
    band: Any = None,
    rtol: float = DEFAULT_RTOL,
    max_panels: int = DEFAULT_PANELS,
) -> Certificate:
    """Bounds the probability that `|f|` exceeds `gamma` at some frequency.

    Args:
        band: `(low, high)` in rad/s, to look at those frequencies only.
        rtol: The relative accuracy that the quadrature aims for.
        max_panels: How many panels refinement may add. Outside `jit` and `vmap`, a call that runs
            out tries again with more.
    """
    return iqc_bound(
        gp, GainLimit(checked_positive("gamma", gamma)), band=band, rtol=rtol, max_panels=max_panels
    )


def iqc_bound(
    gp: GP,
    multiplier: Any,
    *,
    band: Any = None,
    rtol: float = DEFAULT_RTOL,
    max_panels: int = DEFAULT_PANELS,
) -> Certificate:
    """Bounds the probability that `[1, f]* multiplier(omega) [1, f] < 0` at some `omega >= 0`.

    Args:
        multiplier: One from `multipliers`, a Hermitian 2x2 matrix, or a smooth JAX function from
            one frequency to such a matrix. The other arguments are as for `excursion_bound`.
    """
    gp = checked_gp(gp)
    region = band_region(gp, as_constraint(gp, multiplier), band)
    return with_retry(lambda accuracy: _certify(region, accuracy), Accuracy(rtol, max_panels))


def gain_bound(
    gp: GP,
    risk: Any,
    *,
    band: Any = None,
    rtol: float = DEFAULT_RTOL,
    max_panels: int = DEFAULT_PANELS,
) -> Scalar:
    """The least `gamma` for which `excursion_bound(gp, gamma).probability` is at most `risk`.

    It is infinite if no level can be certified; `excursion_bound` then says why.
    """
    region = band_region(checked_gp(gp), GainLimit(jnp.ones(())), band)
    risk = checked_probability("risk", risk)
    return with_retry(
        lambda accuracy: _least_gain(region, risk, accuracy), Accuracy(rtol, max_panels)
    )


@jit
def _certify(region: QuadricRegion, accuracy: Accuracy) -> tuple[Certificate, Array]:
    if (
        not region.gp.dt
        and region.last_angle is None
        and not isinstance(region.constraint, GainLimit)
    ):
        region = region.short_of_pinned_end()
    bound = integrate(region, accuracy)
    return bound.certificate(region.gp), bound.status


@jit
def _least_gain(region: QuadricRegion, risk: Scalar, accuracy: Accuracy) -> tuple[Scalar, Array]:
    gp, (first, last) = stop_gradient((region.gp, region.edges()))
    z = on_circle(jnp.linspace(first, last, 64))
    sizes = jax.vmap(lambda z: abs(mean_at(gp, z)) + 2 * jnp.sqrt(variance_at(gp, z)))(z)

    def bound_at(gamma: Scalar) -> Any:
        return integrate(eqx.tree_at(lambda x: x.constraint, region, GainLimit(gamma)), accuracy)

    return least_level(bound_at, risk, jnp.max(sizes) + 1e-60 + 0 * risk)
