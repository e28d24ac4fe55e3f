"""How likely a limit is to be passed, and at which frequencies."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hinfgp_jax._core.compiling import jit
from hinfgp_jax._core.validation import checked
from hinfgp_jax.certificates.bounds import excursion_bound
from hinfgp_jax.certificates.regions.constraints import GainLimit, checked_gp
from hinfgp_jax.certificates.regions.quadric import QuadricRegion
from hinfgp_jax.loops.bounds import sensitivity_bound
from hinfgp_jax.loops.loop import close_loop
from hinfgp_jax.loops.peaks import PeakLimit, named_transfer
from hinfgp_jax.plots import canvas
from hinfgp_jax.plots.canvas import DANGER, Axes
from hinfgp_jax.process.frequencies import (
    checked_band,
    hertz,
    resolving_grid,
    usual_band,
    whole_band,
)
from hinfgp_jax.process.gp import GP
from hinfgp_jax.systems.timebase import to_angle

_DEVIATIONS = np.linspace(0, 6, 37)
_DECADES = 12


def risk_by_gain(gp: GP, gamma: Any = None, *, band: Any = None, ax: Axes = None) -> Axes:
    """The certified probability that the gain exceeds `gamma`, against `gamma`.

    Args:
        gamma: The gains to certify. By default, a range over which the risk falls away.
        band: As for `excursion_bound`.
    """
    gp = checked_gp(gp)
    gamma = _telling_gains(gp, band) if gamma is None else checked("gamma", gamma)
    if gamma.ndim != 1 or not gamma.size:
        raise ValueError(f"gamma must be a list of gains, got shape {gamma.shape}")
    gamma = np.sort(gamma)
    certificates = [excursion_bound(gp, each, band=band) for each in gamma]
    risk = np.array([float(each.probability) for each in certificates])
    refused = np.array([not each.ok for each in certificates])

    ax = canvas.new_axes() if ax is None else ax
    ax.semilogy(gamma, risk, ".-", label="certified bound")
    if refused.any():
        ax.plot(gamma[refused], risk[refused], "x", color=DANGER, label="no certificate")
    ax.set_ylim(max(risk.min() / 3, 10.0**-_DECADES), 2)
    ax.locator_params("x", nbins=6)
    return canvas.finish(ax, "Gain γ", "Probability that the gain exceeds γ")


def risk_by_frequency(
    plant: Any, controller: Any = None, *, gamma: float, band: Any = None, ax: Axes = None
) -> Axes:
    """The probability of exceeding `gamma` at each frequency alone, below the bound for them all.

    Args:
        plant: A `GP`, or with a controller also an `UncertainPlant`.
        controller: With one, `gamma` limits the sensitivity `1 / (1 + K G)` and not the gain.
        band: `(low, high)` in rad/s, to show. The bound is always for every frequency.
    """
    if controller is None:
        certificate, subject = excursion_bound(plant, gamma), "the gain"
        region = QuadricRegion(plant, GainLimit(jnp.asarray(gamma, float)))
    else:
        certificate, subject = sensitivity_bound(plant, controller, gamma), "|S|"
        loop = close_loop(plant, controller)
        transfer, no_poles = named_transfer(loop.gp, "S", None), jnp.zeros(0, complex)
        limit = PeakLimit(loop, transfer, jnp.asarray(gamma, float), no_poles)
        region = QuadricRegion(loop.gp, limit)
    gp, bound = region.gp, float(certificate.probability)
    if band is None:
        # The risk often lies where nothing was measured, so the view reaches past the data.
        critical = np.clip(certificate.critical_frequency, *whole_band(gp))
        edges = np.append(usual_band(gp), critical) * np.array([[1 / 3], [3]])
        band = np.clip([edges.min(), edges.max()], *whole_band(gp))
    band = checked_band(band, gp.dt)
    critical = np.clip(certificate.critical_frequency, *band)
    omega = np.sort(np.append(resolving_grid(gp, band, canvas.POINTS - 1), critical))
    pointwise = np.exp(_log_pointwise(region, to_angle(omega, gp.dt, gp.omega_ref)))

    ax = canvas.new_axes() if ax is None else ax
    floor = max(pointwise.max() * 10.0**-_DECADES, 1e-305)
    ax.loglog(hertz(omega), np.maximum(pointwise, floor / 10), label="at this frequency alone")
    claim = f"certified for all, about {bound:.3g}" if certificate.ok else "no certificate"
    ax.axhline(bound, color=DANGER, linestyle="--", label=claim)
    if gp.band is not None:
        measured = hertz(np.clip(gp.band, *band))
        ax.axvspan(*measured, color="0.5", alpha=0.12, linewidth=0, label="measured band")
    ax.set(xlim=hertz(band), ylim=(floor, 10 * bound))
    canvas.frequency_axis(ax)
    ylabel = f"Probability that {subject} exceeds {float(gamma):.4g}"
    return canvas.finish(ax, canvas.FREQUENCY_LABEL, ylabel)


@jit
def _log_pointwise(region: QuadricRegion, angles: Float[Array, " n"]) -> Float[Array, " n"]:
    return jax.vmap(lambda angle: region.slice(angle, angle).log_pointwise())(angles)


def _telling_gains(gp: GP, band: Any) -> Float[np.ndarray, " gains"]:
    span = whole_band(gp)
    span = span if band is None else checked_band(np.clip(band, *span), gp.dt)
    omega = resolving_grid(gp, span, canvas.POINTS)
    size, deviation = abs(np.asarray(gp.response(omega))), np.sqrt(gp.variance(omega))
    gains = np.max(size + _DEVIATIONS[:, None] * deviation, axis=1)
    return gains[gains > 0]
