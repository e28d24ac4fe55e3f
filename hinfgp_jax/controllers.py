"""Differentiable controllers. `*` connects them in series.

Each is defined in `s`, with times in seconds and frequencies in rad/s, and is sampled by Tustin's
rule. With `dt=None` it takes the time base of the plant that it meets. Wrap a value in `fixed` to
keep it from being tuned. Any Equinox module with a method `to_lti()` is a controller too.
"""

import abc
import dataclasses
import functools
import math
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from hinfgp_jax._core.validation import checked_count, checked_scalar, is_traced
from hinfgp_jax.systems.blocks import AbstractBlock, describe, with_dt
from hinfgp_jax.systems.lti import LTI, as_lti
from hinfgp_jax.systems.open import OpenSystem, left_open
from hinfgp_jax.systems.parameters import Fixed, Parameter, fixed
from hinfgp_jax.systems.polynomials import tustin
from hinfgp_jax.systems.timebase import checked_dt, nyquist
from hinfgp_jax.systems.types import Reals, Scalar, SystemLike

if TYPE_CHECKING:
    import control
    import scipy.signal

__all__ = ["PI", "PID", "AbstractController", "FixedOrder", "Gain", "LeadLag", "Notch", "Series"]

Setting = Scalar | Fixed
"""A starting value, or one wrapped in `fixed` to hold it."""

_Fraction = tuple[Float[Array, " order+1"], Float[Array, " order+1"]]


class AbstractController(eqx.Module):
    """Gives `*`, `response` and the conversions to a class that defines `to_lti`."""

    @abc.abstractmethod
    def to_lti(self) -> LTI:
        """The controller's transfer function. It needs a time base.

        Returns:
            A fraction that is differentiable in the controller's parameters.
        """

    def response(self, omega: Reals) -> Complex[Array, "*shape"]:
        """The frequency response.

        Args:
            omega: Frequencies in rad/s, up to the Nyquist frequency.

        Returns:
            Complex values, shaped like `omega`.
        """
        return self.to_lti().response(omega)

    def to_control(self) -> "control.TransferFunction":
        """Converts to python-control, which the extra `control` installs.

        Returns:
            The controller's transfer function, with its time base.
        """
        return self.to_lti().to_control()

    def to_scipy(self) -> "scipy.signal.TransferFunction":
        """Converts to SciPy.

        Returns:
            The controller's transfer function, with its time base.
        """
        return self.to_lti().to_scipy()

    def __mul__(self, other: SystemLike) -> "Series":
        return Series(self, other)

    def __rmul__(self, other: SystemLike) -> "Series":
        return Series(other, self)


class _AbstractBlock(AbstractController, AbstractBlock):
    """A fraction in `s`. The value of its parameter `_name` is read as `.name`."""

    @abc.abstractmethod
    def _fraction(self, period: Any) -> _Fraction:
        """`period` is `dt`, perhaps traced, or 1 in continuous time."""

    def to_lti(self) -> LTI:
        """The controller's transfer function. It needs `dt`.

        Returns:
            A fraction in `s` if `dt` is 0, and otherwise its image in `z` by Tustin's rule.
        """
        if self.dt is None:
            raise ValueError(
                f"this {type(self).__name__} has no time base yet: give it dt, the sampling "
                "period or 0 for continuous time"
            )
        num, den = self._sampled(self.dt) if self.dt else self._fraction(1.0)
        return LTI(num, den, self.dt)

    def _sampled(self, period: Any) -> _Fraction:
        num, den = self._fraction(period)
        num, den = jnp.stack([num, den]) @ tustin(len(den) - 1, period)
        return num / den[0], den / den[0]

    def __repr__(self) -> str:
        names = [f.name for f in dataclasses.fields(self) if f.name != "dt"] + ["dt"]
        shown = ", ".join(f"{name.lstrip('_')}={getattr(self, name)!r}" for name in names)
        return f"{type(self).__name__}({shown})"


def _value_of(field: str) -> Any:
    doc = f"The present value of `{field[1:]}`, in the units of the constructor's argument."
    return property(lambda self: getattr(self, field).value, doc=doc)


class Gain(_AbstractBlock):
    """A constant.

    Args:
        gain: In units of the plant's input per unit of its output.
        dt: The sampling period in seconds, 0 for continuous time, or `None` for the plant's.
    """

    _gain: Parameter
    gain = _value_of("_gain")

    def __init__(self, gain: Setting = 1.0, *, dt: float | None = None) -> None:
        self._gain, self.dt = Parameter(gain, name="gain"), _open_dt(dt)

    def _fraction(self, period: Any) -> _Fraction:
        return self.gain[None], jnp.ones(1)


class PI(_AbstractBlock):
    """`kp + ki / s`.

    Args:
        kp: The proportional gain.
        ki: The integral gain, per second.
        dt: The sampling period in seconds, 0 for continuous time, or `None` for the plant's.

    Example:
        >>> import hinfgp_jax as hgp
        >>> hgp.controllers.PI(2, 5, dt=0).to_lti()
        LTI([2., 5.], [1., 0.], dt=0 (continuous time))
    """

    _kp: Parameter
    _ki: Parameter
    kp, ki = _value_of("_kp"), _value_of("_ki")

    def __init__(self, kp: Setting = 0.0, ki: Setting = 0.0, *, dt: float | None = None) -> None:
        self._kp, self._ki = Parameter(kp, name="kp"), Parameter(ki, name="ki")
        self.dt = _open_dt(dt)

    def _fraction(self, period: Any) -> _Fraction:
        return _proportional_integral(self.kp, self.ki, 1 / period)


class PID(_AbstractBlock):
    """`kp + ki / s + kd s / (tf s + 1)`.

    Args:
        kp: The proportional gain.
        ki: The integral gain, per second.
        kd: The derivative gain, in seconds.
        tf: The time constant of the derivative's filter, in seconds. It must be positive.
        dt: The sampling period in seconds, 0 for continuous time, or `None` for the plant's.
    """

    _kp: Parameter
    _ki: Parameter
    _kd: Parameter
    _tf: Parameter
    kp, ki, kd, tf = _value_of("_kp"), _value_of("_ki"), _value_of("_kd"), _value_of("_tf")

    def __init__(
        self,
        kp: Setting = 0.0,
        ki: Setting = 0.0,
        kd: Setting = 0.0,
        tf: Setting = 1.0,
        *,
        dt: float | None = None,
    ) -> None:
        self._kp, self._ki = Parameter(kp, name="kp"), Parameter(ki, name="ki")
        self._kd, self._tf = Parameter(kd, name="kd"), _positive("tf", tf)
        self.dt = _open_dt(dt)

    def _fraction(self, period: Any) -> _Fraction:
        num, den = _proportional_integral(self.kp, self.ki, 1 / self.tf)
        lag = jnp.stack([1.0, 1 / self.tf])
        derivative = jnp.append(den, 0) * self.kd / self.tf
        return jnp.convolve(num, lag) + derivative, jnp.convolve(den, lag)


class LeadLag(_AbstractBlock):
    """`gain (s / zero + 1) / (s / pole + 1)`: a lead if `zero < pole`, and otherwise a lag.

    Args:
        gain: The gain at zero frequency.
        zero: The zero's corner frequency in rad/s, positive.
        pole: The pole's corner frequency in rad/s, positive.
        dt: The sampling period in seconds, 0 for continuous time, or `None` for the plant's.
    """

    _gain: Parameter
    _zero: Parameter
    _pole: Parameter
    gain, zero, pole = _value_of("_gain"), _value_of("_zero"), _value_of("_pole")

    def __init__(
        self,
        gain: Setting = 1.0,
        zero: Setting = 1.0,
        pole: Setting = 1.0,
        *,
        dt: float | None = None,
    ) -> None:
        self._gain, self.dt = Parameter(gain, name="gain"), _open_dt(dt)
        self._zero, self._pole = _positive("zero", zero), _positive("pole", pole)

    def _fraction(self, period: Any) -> _Fraction:
        num = self.gain * self.pole * jnp.stack([1 / self.zero, 1.0])
        return num, jnp.stack([1.0, self.pole])


class Notch(_AbstractBlock):
    """`(s^2 + 2 depth width w s + w^2) / (s^2 + 2 width w s + w^2)`, where `w` is `frequency`.

    Args:
        frequency: The centre in rad/s. The default is a placeholder for `tune`: 1 rad/sample, or
            1 rad/s in continuous time.
        depth: The gain at `frequency`, between 0 and 1, also when the notch is sampled.
        width: The damping ratio of its poles, positive.
        dt: The sampling period in seconds, 0 for continuous time, or `None` for the plant's.
    """

    _frequency: Parameter
    _depth: Parameter
    _width: Parameter
    frequency, depth, width = _value_of("_frequency"), _value_of("_depth"), _value_of("_width")

    def __init__(
        self,
        frequency: Setting | None = None,
        depth: Setting = 0.1,
        width: Setting = 0.5,
        *,
        dt: float | None = None,
    ) -> None:
        self.dt = _open_dt(dt)
        frequency = 1 / (self.dt or 1.0) if frequency is None else frequency
        self._frequency, self._width = _positive("frequency", frequency), _positive("width", width)
        self._depth = Parameter(depth, 0, 1, name="depth")

    def _fraction(self, period: Any) -> _Fraction:
        w = self.frequency
        if self.dt:
            below = f"below the Nyquist frequency pi/dt = {nyquist(self.dt):g} rad/s"
            w = checked_scalar("a notch's frequency", w, lambda x: x < math.pi / period, below)
            w = 2 / period * jnp.tan(w * period / 2)
        num = jnp.stack([1.0, 2 * self.depth * self.width * w, w**2])
        return num, jnp.stack([1.0, 2 * self.width * w, w**2])


class FixedOrder(_AbstractBlock):
    """Any proper controller with `order` poles, stable or not.

    Args:
        order: The number of poles.
        num: `order + 1` starting coefficients, in descending powers of `s`. Zero by default.
        den: The `order` coefficients that follow the denominator's leading 1.
        integrator: Keep one pole at `s = 0`. Then `den` lacks its last coefficient.
        dt: The sampling period in seconds, 0 for continuous time, or `None` for the plant's.
    """

    _num: tuple[Parameter, ...]
    _den: tuple[Parameter, ...]
    integrator: bool = eqx.field(static=True)

    def __init__(
        self,
        order: int,
        num: Sequence[Setting] | np.ndarray | Array | None = None,
        den: Sequence[Setting] | np.ndarray | Array | None = None,
        *,
        integrator: bool = False,
        dt: float | None = None,
    ) -> None:
        self.integrator, self.dt = bool(integrator), _open_dt(dt)
        poles = checked_count("order", order, least=int(self.integrator)) - self.integrator
        num = [0.0] * (order + 1) if num is None else num
        den = [math.comb(poles, k + 1) for k in range(poles)] if den is None else den
        for name, values, length in (("num", num, order + 1), ("den", den, poles)):
            if not hasattr(values, "__len__") or len(values) != length:
                raise ValueError(f"{name} must be a list of {length} coefficients, got {values!r}")
        self._num = tuple(Parameter(x, name="num") for x in num)
        self._den = tuple(Parameter(x, name="den") for x in den)

    def _fraction(self, period: Any) -> _Fraction:
        den = [1.0, *(x.value for x in self._den)] + [0.0] * self.integrator
        return jnp.stack([x.value for x in self._num]), jnp.array(den)


class Series(AbstractController):
    """The product of controllers, and of numbers and systems, which are never tuned.

    Args:
        parts: The factors. Those without a time base take that of the others, or the plant's.
    """

    parts: tuple[Any, ...]

    def __init__(self, *parts: SystemLike) -> None:
        if not parts:
            raise ValueError("Series needs at least one part")
        flat = [x for part in parts for x in (part.parts if isinstance(part, Series) else [part])]
        self.parts = tuple(map(_as_part, flat))

    def to_lti(self) -> LTI:
        """The product of the parts. One of them must have a time base.

        Returns:
            A fraction in which nothing has been cancelled.
        """
        timed = [x for x in self.parts if not (isinstance(x, AbstractBlock) and x.dt is None)]
        leader = (timed or [x for x in self.parts if isinstance(x, OpenSystem)] or self.parts)[0]
        dt = as_lti(leader, None, "a part of a Series").dt
        systems = (as_lti(with_dt(x, dt), dt, "a part of a Series") for x in self.parts)
        return functools.reduce(operator.mul, systems)

    def __repr__(self) -> str:
        return " * ".join(map(describe, self.parts))


def _as_part(part: Any) -> Any:
    if hasattr(part, "to_lti"):
        return part
    if isinstance(part, int | float) or eqx.is_array(part):
        return Gain(fixed(part))
    return left_open(part, "a part of a Series")


def _open_dt(dt: float | None) -> float | None:
    return None if dt is None else checked_dt(dt)


def _positive(name: str, value: Any) -> Parameter:
    parameter = Parameter(value, 0, name=name)
    if not is_traced(parameter) and float(parameter.value) < 1e-100:
        raise ValueError(f"{name} must be positive, got 0")
    return parameter


def _proportional_integral(kp: Array, ki: Array, spare: Array | float) -> _Fraction:
    """Without integral action the pole cancels, so it moves to `-spare`, where that is harmless."""
    pole = jnp.where(ki == 0, spare, 0.0)
    return jnp.stack([kp, ki + kp * pole]), jnp.stack([1.0, pole])
