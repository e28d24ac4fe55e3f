"""The discrete-time plant that a digital controller meets, as a linear map of the same weights."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from hinfgp_jax._core.validation import checked_positive, checked_scalar, is_traced
from hinfgp_jax.kernels.modal import ModalBasis
from hinfgp_jax.loops.coprime import Roots, product, roots
from hinfgp_jax.loops.models import Model, Result, model_of
from hinfgp_jax.loops.plant import Plant, as_plant
from hinfgp_jax.loops.plant_matrix import with_each_entry
from hinfgp_jax.loops.sampling.holds import (
    ON_SAMPLE,
    AbstractHold,
    ContinuousHold,
    Polynomial,
    SlowerHold,
)
from hinfgp_jax.loops.sampling.projection import (
    HostBasis,
    as_columns,
    modal_form,
    projected,
    resolving_angles,
)
from hinfgp_jax.process.frequencies import usual_band
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.interface import Mixture, components_of, replaced
from hinfgp_jax.process.matrix_base import AbstractMatrix
from hinfgp_jax.process.standard import FiniteRank
from hinfgp_jax.systems.lti import LTI
from hinfgp_jax.systems.timebase import nyquist

_SPARE_TAPS = 16  # of the first bank, which gains one for each of the known polynomials' poles
_MOST_RATIO, _MOST_DELAY = 1000, 256  # in samples
_MOST_GROWTH = 20.0  # of an unstable pole, in one sample
_MOST_ROUNDING = 1e-4  # of a known polynomial, at the lowest frequency
_WELL_BELOW_NYQUIST = 0.1  # where a hold changes a gain by under 0.5%
_JUST_BELOW = 1 - 1e-6


def discretize(plant: Model | Result, dt: float, *, delay: float = 0.0) -> Model:
    """The plant as a digital controller sees it, for `tune` and every loop certificate.

    The controller reads the output every `dt`, changes the input `delay` later, and holds it. All
    aliases are included, those of the uncertainty too. It runs on the host, so it cannot be traced.

    Args:
        plant: A GP, a plant, a matrix of them, or the result of `identify`. If it is in discrete
            time already, `dt` and `delay` must be whole multiples of its period.
        dt: The controller's sampling period in seconds.
        delay: The computing delay in seconds, which need not be a whole number of samples. It is
            `dt` for a controller that writes its output at the start of the next period.

    Returns:
        The same kind of model, with the period `dt` and the same doubts and warnings.

    Example:
        >>> import hinfgp_jax as hgp
        >>> plant = hgp.GP(hgp.kernels.Geometric(0.5, 0.01), hgp.LTI([1], [1, 1], dt=0), dt=0)
        >>> sampled = hgp.discretize(plant, 0.5, delay=0.1)
        >>> for model in (plant, sampled):
        ...     print(bool(hgp.instability_bound(model, 8.0).probability < 1e-6))
        True
        False
    """
    model = model_of(plant, "plant")
    if is_traced(model, dt, delay):
        raise ValueError("discretize runs on the host, so it cannot be called under jit or vmap")
    if isinstance(model, AbstractMatrix):
        if getattr(model, "running", None) is not None:
            raise ValueError("a matrix that was measured under feedback cannot be resampled")
        return with_each_entry(model, lambda entry: discretize(entry, dt, delay=delay))
    known = as_plant(model)
    hold = _hold(known.gp, dt, delay)
    if isinstance(hold, SlowerHold) and hold.ratio == 1:
        samples = round(hold.delay / hold.period)
        return model * LTI(1.0, np.eye(samples + 1)[0], model.dt) if samples else model
    sampled = _sampled_plant(known, hold)
    return sampled.gp if isinstance(model, GP) else sampled


def _hold(gp: GP, dt: Any, delay: Any) -> AbstractHold:
    period = float(checked_positive("dt", dt))
    at_most = f"from 0 to {_MOST_DELAY} periods"
    is_short = lambda x: (x >= 0) & (x <= _MOST_DELAY * period)  # noqa: E731
    delay = float(checked_scalar("delay", delay, is_short, at_most))
    if gp.band is not None and gp.band[0] >= nyquist(period):
        raise ValueError(
            f"with dt={period:g} the Nyquist frequency is {nyquist(period):.4g} rad/s, which is "
            "below all that was measured. dt is the sampling period in seconds, and not a rate."
        )
    if not gp.dt:
        return ContinuousHold(period, delay, float(gp.omega_ref))
    for name, value in (("dt", period), ("delay", delay)):
        if not math.isclose(value / gp.dt, round(value / gp.dt), rel_tol=ON_SAMPLE):
            raise ValueError(
                f"the plant is known only at its samples, so {name} must be a whole multiple of "
                f"its period {gp.dt:g} s; got {value:g} s"
            )
    if period > (_MOST_RATIO + 0.5) * gp.dt:
        raise ValueError(f"dt must be at most {_MOST_RATIO} of the plant's periods of {gp.dt:g} s")
    return SlowerHold(period, delay, round(period / gp.dt))


def _sampled_plant(plant: Plant, hold: AbstractHold) -> Plant:
    """`(a + b f) / c` becomes `b' f' / c'`, where `c'` has the sampled poles and `b'` is stable."""
    gp, coefficients = plant.gp, np.asarray(plant.coefficients)
    while not coefficients[..., 0].any():
        coefficients = coefficients[..., 1:]
    (a, b, top_leeway), (c, d, bottom_leeway) = coefficients
    if d.any():
        raise ValueError(
            "this plant was identified under feedback, and its aliases are not linear in its "
            "uncertainty. Identify a sweep with unstable_poles in place of controller; for a "
            "record, keep its period."
        )
    if len(c) - 1 > _SPARE_TAPS:
        raise ValueError(f"the plant's known part must be of order {_SPARE_TAPS} at most")
    own = modal_form(gp)
    poles = _checked_poles(roots(c, gp.dt), hold)
    zeros = np.repeat(hold.sampled_poles(np.asarray(own.basis.bank_poles)[:1]), len(poles))
    _require_digits(gp, hold, poles, zeros)

    def sampled(model: FiniteRank) -> GP:
        basis = _sampled_basis(model.basis, hold)
        angles = resolving_angles(basis)
        z, columns = (
            np.exp(1j * angles),
            as_columns(model, hold.features(model.basis, b, c, angles)),
        )
        if a.any():
            columns[:, 0] += _known_part(model.basis, hold, a, c, angles)
        model, misfit = projected(
            columns * (product(z, poles) / product(z, zeros))[:, None], basis, z
        )
        if misfit > 1:
            raise ValueError(
                f"with dt={hold.period:g}, float64 cannot hold the sampled plant to a thousandth "
                "of its standard deviation. Sample more slowly."
            )
        basis, weights, factor = jax.device_put(model)
        return GP.from_weights(basis, weights, factor, hold.period, band=_band(gp, hold))

    result = replaced(sampled(own), caveats=gp.caveats)
    if gp.mixture is not None:
        weights, components = components_of(gp)
        mixture = Mixture(weights, tuple(sampled(modal_form(x)) for x in components))
        result = replaced(result, mixture=mixture)
    num, den = (np.atleast_1d(np.poly(x)).real for x in (zeros, poles))
    leeways = [_sampled_leeway(x, c, gp, hold) for x in (top_leeway, bottom_leeway)]
    rows = np.array([[0 * num, num, leeways[0]], [den, 0 * den, leeways[1]]])
    return Plant(result, jax.device_put(rows), plant.cancelled)


def _sampled_basis(basis: HostBasis, hold: AbstractHold) -> ModalBasis:
    modes, (first, *others) = hold.sampled_poles(basis.mode_poles), basis.bank_taps
    sampled = replace(
        basis,
        bank_poles=hold.sampled_poles(basis.bank_poles),
        bank_taps=(first + _SPARE_TAPS, *others),
        mode_poles=modes.real + 1j * abs(modes.imag),
        delay_poles=np.zeros(1, complex),
        delay_repeats=np.float64(hold.samples(basis)),
        continuous=False,
    )
    if np.any(abs(np.append(sampled.bank_poles, modes)) >= 1 - np.finfo(float).eps ** 0.75):
        raise ValueError(f"dt={hold.period:g} is too short to tell the plant's poles from z = 1")
    return sampled


def _known_part(
    basis: HostBasis, hold: AbstractHold, num: Polynomial, den: Polynomial, angles: np.ndarray
) -> np.ndarray:
    if hold.own_delay(basis):
        raise ValueError(
            "a known system was added to a plant that has a delay. Add it after sampling."
        )
    constant = replace(basis, bank_poles=np.zeros(1), bank_taps=(1,), lead_taps=0)
    return hold.features(constant, num, den, angles)[0]


def _checked_poles(poles: Roots, hold: AbstractHold) -> Roots:
    with np.errstate(all="ignore"):
        sampled = hold.sampled_roots(poles)
    if not np.all(abs(sampled) <= _MOST_GROWTH):
        raise ValueError(
            f"with dt={hold.period:g} the plant's unstable pole grows more than {_MOST_GROWTH:g} "
            "times in one sample, which no controller can hold. Sample faster."
        )
    return sampled


def _require_digits(gp: GP, hold: AbstractHold, *polynomials: Roots) -> None:
    if not len(polynomials[0]):
        return
    lowest = np.exp(1j * min(usual_band(gp)[0] * hold.period, 1.0))
    growth = max(np.prod((1 + abs(x)) / abs(lowest - x)) for x in polynomials)
    if np.finfo(float).eps * growth > _MOST_ROUNDING:
        raise ValueError(
            f"dt={hold.period:g} is so short beside the plant's slow or unstable poles that "
            "polynomials in z lose them. Sample more slowly."
        )


def _sampled_leeway(leeway: Polynomial, den: Polynomial, gp: GP, hold: AbstractHold) -> Polynomial:
    """It counts only below the band, where it keeps its size beside the denominator."""
    if not leeway.any():
        return np.zeros(len(den))
    if gp.band is not None and gp.band[0] > _WELL_BELOW_NYQUIST * nyquist(hold.period):
        raise ValueError(
            f"the plant has poles below the measured band, which with dt={hold.period:g} starts "
            "within a decade of the Nyquist frequency. Measure lower, or sample faster."
        )
    zeros, lead = roots(leeway, gp.dt), np.trim_zeros(leeway, "f")[0] / den[0]
    gain = lead * np.prod(hold.root_gains(zeros)) / np.prod(hold.root_gains(roots(den, gp.dt)))
    sampled = np.atleast_1d(gain * np.poly(hold.sampled_roots(zeros))).real
    return np.pad(sampled, (len(den) - len(sampled), 0))


def _band(gp: GP, hold: AbstractHold) -> np.ndarray | None:
    # A doubt about what lies above the band counts only if some frequency does.
    top = nyquist(hold.period) * (_JUST_BELOW if "high-edge" in gp.doubts else 1)
    return None if gp.band is None else np.minimum(np.asarray(gp.band), top)
