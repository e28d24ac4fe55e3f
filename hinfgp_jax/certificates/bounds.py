"""Certificates for one process: its peak gain, and any integral quadratic constraint."""

import numpy as np
from jaxtyping import Array, Float

from hinfgp_jax._core.validation import checked_positive, checked_probability
from hinfgp_jax.certificates.certify import certify_region, least_gain
from hinfgp_jax.certificates.quadrature.integrator import (
    DEFAULT_PANELS,
    DEFAULT_RTOL,
    Accuracy,
    with_retry,
)
from hinfgp_jax.certificates.regions.constraints import (
    Band,
    GainLimit,
    Multiplier,
    as_constraint,
    band_region,
    checked_gp,
)
from hinfgp_jax.certificates.result import Certificate
from hinfgp_jax.process.gp import GP
from hinfgp_jax.systems.types import Scalar


def excursion_bound(
    gp: GP,
    gamma: Scalar,
    *,
    band: Band | None = None,
    rtol: float = DEFAULT_RTOL,
    max_panels: int = DEFAULT_PANELS,
) -> Certificate:
    """Bounds the probability that `|f|` exceeds `gamma` at some frequency.

    Args:
        gp: A prior or a posterior.
        gamma: The gain, as a ratio and not in dB.
        band: `(low, high)` in rad/s, to look at those frequencies only.
        rtol: The relative accuracy that the quadrature aims for.
        max_panels: How many panels refinement may add. Outside `jit` and `vmap`, a call that runs
            out tries again with more.

    Returns:
        A `Certificate`, whose `.probability` is the bound.

    Example:
        >>> import hinfgp_jax as hgp
        >>> gp = hgp.GP(hgp.kernels.Geometric(0.5))
        >>> round(float(hgp.excursion_bound(gp, 3.0).probability), 3)
        0.113
    """
    return iqc_bound(
        gp, GainLimit(checked_positive("gamma", gamma)), band=band, rtol=rtol, max_panels=max_panels
    )


def iqc_bound(
    gp: GP,
    multiplier: Multiplier,
    *,
    band: Band | None = None,
    rtol: float = DEFAULT_RTOL,
    max_panels: int = DEFAULT_PANELS,
) -> Certificate:
    """Bounds the probability that `[1, f]* multiplier(omega) [1, f] < 0` at some `omega >= 0`.

    Args:
        gp: A prior or a posterior.
        multiplier: One from `multipliers`, a Hermitian 2x2 matrix, or a smooth JAX function from
            one frequency in rad/s to such a matrix.
        band: `(low, high)` in rad/s, to look at those frequencies only.
        rtol: The relative accuracy that the quadrature aims for.
        max_panels: How many panels refinement may add, as for `excursion_bound`.

    Returns:
        A `Certificate`, whose `.probability` is the bound.
    """
    gp = checked_gp(gp)
    region = band_region(gp, as_constraint(gp, multiplier), band)
    return with_retry(lambda accuracy: certify_region(region, accuracy), Accuracy(rtol, max_panels))


def gain_bound(
    gp: GP,
    risk: Scalar,
    *,
    band: Band | None = None,
    rtol: float = DEFAULT_RTOL,
    max_panels: int = DEFAULT_PANELS,
) -> Float[Array, ""]:
    """The least `gamma` for which `excursion_bound(gp, gamma).probability` is at most `risk`.

    It is infinite if no level can be certified; `excursion_bound` then says why.

    Args:
        gp: A prior or a posterior.
        risk: The probability of failure that is allowed.
        band: `(low, high)` in rad/s, to look at those frequencies only.
        rtol: The relative accuracy that the quadrature aims for.
        max_panels: How many panels refinement may add, as for `excursion_bound`.

    Returns:
        The gain, as a ratio and not in dB.

    Example:
        >>> import hinfgp_jax as hgp
        >>> gp = hgp.GP(hgp.kernels.Geometric(0.5))
        >>> round(float(hgp.gain_bound(gp, 0.1135)), 2)
        3.0
    """
    region = band_region(checked_gp(gp), GainLimit(np.ones(())), band)
    risk = checked_probability("risk", risk)
    return with_retry(
        lambda accuracy: least_gain(region, risk, accuracy), Accuracy(rtol, max_panels)
    )
