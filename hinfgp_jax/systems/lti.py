"""Rational systems, and their images outside the unit disk."""

import numbers
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from hinfgp_jax._core.optional import import_optional
from hinfgp_jax._core.validation import checked, checked_scalar, is_traced
from hinfgp_jax.systems import polynomials
from hinfgp_jax.systems.base import AbstractSystem, Point, Poles
from hinfgp_jax.systems.conversions import (
    foreign_dt,
    foreign_fraction,
    is_foreign,
)
from hinfgp_jax.systems.roots import enclose_roots
from hinfgp_jax.systems.timebase import (
    bilinear,
    checked_dt,
    checked_omega,
    describe_dt,
    on_circle,
    require_same_dt,
)
from hinfgp_jax.systems.types import Complexes, Reals, SystemLike

if TYPE_CHECKING:
    import control
    import scipy.signal


class LTI(eqx.Module):
    """A differentiable rational system `num / den`.

    `*`, `+` and `-` connect systems. No factor is ever cancelled, so an unstable pole stays
    visible behind a zero.

    Args:
        num: The numerator's real coefficients, in descending powers of `z`, or of `s` when `dt=0`.
        den: The denominator's, likewise.
        dt: The sampling period in seconds, or 0 for continuous time.

    Example:
        >>> import hinfgp_jax as hgp
        >>> lag = hgp.LTI([1], [1, 1], dt=0)
        >>> (3 * lag).feedback()
        LTI([3.], [1., 4.], dt=0 (continuous time))
    """

    num: Float[Array, " zeros+1"]
    den: Float[Array, " poles+1"]
    dt: float = eqx.field(static=True)

    def __init__(self, num: Reals, den: Reals, dt: float = 1.0) -> None:
        self.dt = checked_dt(dt)
        self.num, self.den = _coefficients("num", num), _coefficients("den", den)
        if not is_traced(self.den) and not np.asarray(self.den).any():
            raise ValueError("den must not be zero")

    def __call__(self, point: Complexes) -> Complex[Array, "*shape"]:
        """The transfer function's value.

        Args:
            point: Values of `z`, or of `s` in continuous time.

        Returns:
            Complex values, shaped like `point`.
        """
        point = jnp.asarray(point, complex)
        return jnp.polyval(self.num, point) / jnp.polyval(self.den, point)

    def response(self, omega: Reals) -> Complex[Array, "*shape"]:
        """The frequency response.

        Args:
            omega: Frequencies in rad/s, up to the Nyquist frequency.

        Returns:
            Complex values, shaped like `omega`.
        """
        omega = checked_omega(omega, self.dt)
        return self(on_circle(omega * self.dt) if self.dt else 1j * omega)

    def poles(self) -> Poles:
        """The roots of `den`.

        Returns:
            Values of `z`, or of `s` in continuous time. They carry no gradient.
        """
        return enclose_roots(self.den)[0]

    def is_stable(self) -> Bool[Array, ""]:
        """Whether every pole is stable beyond rounding error.

        Returns:
            False also for a pole that rounding could move across the boundary.
        """
        poles, radii = enclose_roots(self.den)
        return jnp.all(abs(poles) + radii < 1 if self.dt else poles.real + radii < 0)

    def feedback(self, other: SystemLike = 1.0) -> "LTI":
        """Closes a negative-feedback loop.

        Args:
            other: The system in the feedback path.

        Returns:
            `self / (1 + self * other)`.
        """
        other = as_lti(other, self.dt, "other")
        loop = self * other
        return LTI(jnp.convolve(self.num, other.den), jnp.polyadd(loop.den, loop.num), self.dt)

    def __mul__(self, other: SystemLike) -> "LTI":
        if not _is_lti_like(other):
            return NotImplemented
        other = as_lti(other, self.dt, "the other factor")
        return LTI(jnp.convolve(self.num, other.num), jnp.convolve(self.den, other.den), self.dt)

    def __add__(self, other: SystemLike) -> "LTI":
        if not _is_lti_like(other):
            return NotImplemented
        other = as_lti(other, self.dt, "the other term")
        num = jnp.polyadd(jnp.convolve(self.num, other.den), jnp.convolve(other.num, self.den))
        return LTI(num, jnp.convolve(self.den, other.den), self.dt)

    __rmul__ = __mul__
    __radd__ = __add__

    def __neg__(self) -> "LTI":
        return self * -1.0

    def __sub__(self, other: SystemLike) -> "LTI":
        return -(-self + other)

    def __rsub__(self, other: SystemLike) -> "LTI":
        return -self + other

    def to_control(self) -> "control.TransferFunction":
        """Converts to python-control, which the extra `control` installs.

        Returns:
            The same fraction, with the same time base.
        """
        control = import_optional("control", "control")
        return control.tf(np.asarray(self.num), np.asarray(self.den), self.dt)

    def to_scipy(self) -> "scipy.signal.TransferFunction":
        """Converts to SciPy.

        Returns:
            The same fraction, with the same time base.
        """
        import scipy.signal

        system = scipy.signal.TransferFunction(1.0, 1.0, **({"dt": self.dt} if self.dt else {}))
        # The constructor would drop leading coefficients below 1e-14, whatever the units.
        system.num, system.den = np.asarray(self.num), np.asarray(self.den)
        return system

    def __repr__(self) -> str:
        num, den = (
            np.array2string(np.asarray(x), precision=5, separator=", ")
            if eqx.is_array(x) and not is_traced(x)
            else repr(x)
            for x in (self.num, self.den)
        )
        return f"LTI({num}, {den}, {describe_dt(self.dt)})"


class Rational(AbstractSystem):
    """An `LTI` as a function of `z`, through the bilinear map if it is in continuous time."""

    lti: LTI
    omega_ref: Float[Array, ""]

    def fraction(self, z: Point) -> tuple[Point, Point]:
        """Numerator and denominator as polynomials in `z` of one degree, finite everywhere."""
        lti = self.lti
        if lti.dt:
            return jnp.polyval(lti.num, z), jnp.polyval(lti.den, z)
        num, den = polynomials.evaluate(polynomials.stacked(lti.num, lti.den), z, 0, self.omega_ref)
        return num, den

    def __call__(self, z: Point) -> Point:
        num, den = self.fraction(z)
        return num / den

    def poles(self) -> Poles:
        return self._in_z(self.lti.poles())

    def zeros(self) -> Poles:
        """Those that can be found: a traced numerator may start with a zero."""
        zeros = self._in_z(enclose_roots(self.lti.num)[0])
        return jnp.where(jnp.isfinite(zeros), zeros, 0)

    def _in_z(self, roots: Poles) -> Poles:
        if self.lti.dt:
            return roots
        return bilinear(roots, self.omega_ref)


def stable_system(system: Any, dt: float | None, omega_ref: ArrayLike, name: str) -> Rational:
    """`system` as a function of `z`, if it is stable and causal."""
    lti = as_lti(system, dt, name)
    if len(lti.num) > len(lti.den):
        raise ValueError(f"{name} must be proper: its numerator has the higher degree")
    stable = lti.is_stable()
    if not is_traced(stable) and not stable:
        poles = np.round(np.asarray(lti.poles()), 6)
        raise ValueError(f"{name} must be stable beyond rounding error, but its poles are {poles}")
    num = jnp.where(stable, lti.num, jnp.nan)
    return Rational(eqx.tree_at(lambda x: x.num, lti, num), jnp.asarray(omega_ref, float))


def as_lti(system: Any, dt: float | None, name: str) -> LTI:
    """A number, an `LTI`, an object with `to_lti()`, or a python-control or SciPy system.

    It takes the time base `dt` if its own is open, and must otherwise have it. With `None`, any
    time base will do.
    """
    if _is_number(system):
        return LTI(checked_scalar(name, system), 1.0, 1.0 if dt is None else dt)
    if hasattr(system, "to_lti"):
        system = system.to_lti()
    elif is_foreign(system):
        own_dt = foreign_dt(system, dt)
        num, den = foreign_fraction(system, own_dt, name)
        system = LTI(num, den, own_dt)
    if not isinstance(system, LTI):
        raise ValueError(
            f"{name} must be an LTI, a number, or a python-control or SciPy system, "
            f"got {type(system).__name__}"
        )
    if dt is not None:
        require_same_dt(**{name: system.dt, "the system it is combined with": dt})
    return system


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) or eqx.is_array(value)


def _is_lti_like(value: Any) -> bool:
    return (
        isinstance(value, LTI) or _is_number(value) or is_foreign(value) or hasattr(value, "to_lti")
    )


def _coefficients(name: str, value: Any) -> Float[Array, " length"]:
    array = checked(name, value)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{name} must be a flat list of coefficients, got shape {array.shape}")
    if is_traced(array):
        return jnp.atleast_1d(array)
    trimmed = np.trim_zeros(np.atleast_1d(array), "f")
    return checked(name, trimmed if len(trimmed) else [0.0])
