"""Plants that need not be stable, as known linear-fractional maps of a stable GP `f`:

    G = (a + b f + g δ) / (c + d f + h δ),

with polynomials `a` to `h`. Integrators, unstable poles and closed-loop data all take this form,
in which any loop's characteristic function is affine in `f`.

The last terms stand for poles below the measured band, whose places the data cannot tell. There
`δ` is any number of size 1 at most. Within the band it is 0, since `f` was fitted to the truth.
"""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from hinfgp_jax._core.compiling import jit
from hinfgp_jax.certificates.regions.constraints import checked_gp
from hinfgp_jax.process.caveats import Doubt
from hinfgp_jax.process.confidence import ConfidenceRegion
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.interface import on_axis
from hinfgp_jax.systems import polynomials
from hinfgp_jax.systems.base import Point
from hinfgp_jax.systems.lti import LTI, as_lti
from hinfgp_jax.systems.timebase import describe_dt
from hinfgp_jax.systems.types import Reals, Scalar, SystemLike

Coefficients = Float[Array, "2 3 order+1"]
"""`[[a, b, g], [c, d, h]]`, in descending powers of `z` or `s`."""


class AbstractPlant(eqx.Module):
    gp: eqx.AbstractVar[GP]
    coefficients: eqx.AbstractVar[Coefficients]
    cancelled: eqx.AbstractVar[Float[Array, ""]]

    # NumPy arrays on the left of an operator defer to the plant.
    __array_ufunc__ = None

    @property
    def dt(self) -> float:
        """The sampling period in seconds, or 0 for continuous time."""
        return self.gp.dt

    @property
    def band(self) -> Float[Array, " 2"] | None:
        """The lowest and highest measured frequency in rad/s, or `None` for a prior."""
        return self.gp.band

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        """What voids certificates on this plant, as for `GP.doubts`."""
        return self.gp.doubts

    @property
    def warnings(self) -> tuple[str, ...]:
        """What `identify` warned of."""
        return self.gp.warnings

    def overrule(self, *doubts: Doubt) -> Self:
        """Drops doubts, on your word that they are unfounded.

        Args:
            doubts: Names from `.doubts`.

        Returns:
            The same plant, with a warning in place of each.
        """
        is_gp = lambda node: isinstance(node, GP)  # noqa: E731
        return jax.tree.map(lambda x: x.overrule(*doubts) if is_gp(x) else x, self, is_leaf=is_gp)

    def response(self, omega: Reals) -> Complex[Array, "*shape"]:
        """The frequency response at the GP's mean.

        Args:
            omega: Frequencies in rad/s.

        Returns:
            Complex gains, shaped like `omega`.
        """
        return _mapped(self, on_axis(self.gp, omega), self.gp.response(omega))[0]

    def variance(self, omega: Reals) -> Float[Array, "*shape"]:
        """`E|G - response|^2`, to first order in the GP's error.

        Args:
            omega: Frequencies in rad/s.

        Returns:
            Variances, shaped like `omega`.
        """
        _, slope = _mapped(self, on_axis(self.gp, omega), self.gp.response(omega))
        return abs(slope) ** 2 * self.gp.variance(omega)

    def confidence(self, omega: Reals, level: Scalar = 0.95) -> ConfidenceRegion:
        """At each frequency alone, an ellipse that holds `G`, to first order in the GP's error.

        Args:
            omega: Frequencies in rad/s.
            level: The probability that each holds.

        Returns:
            One ellipse for each frequency.
        """
        region = self.gp.confidence(omega, level)
        center, slope = _mapped(self, on_axis(self.gp, omega), region.center)
        return ConfidenceRegion(center, slope * region.major, slope * region.minor)

    def sample(self, key: PRNGKeyArray, omega: Reals, count: int) -> Complex[Array, "count *shape"]:
        """Joint draws of the frequency response. Poles below the band stay at their best guess.

        Args:
            key: A JAX random key.
            omega: Frequencies in rad/s.
            count: How many draws.

        Returns:
            Complex gains, one row for each draw.
        """
        return _mapped(self, on_axis(self.gp, omega)[None], self.gp.sample(key, omega, count))[0]

    def __mul__(self, other: Any) -> "Plant":
        lti, (top, bottom) = proper(other, self.dt, "a plant's factor"), self.coefficients
        num, den = polynomials.stacked(lti.num, lti.den)
        return Plant(self.gp, jnp.stack([_times(top, num), _times(bottom, den)]), self.cancelled)

    def __add__(self, other: Any) -> "Plant":
        lti, (top, bottom) = proper(other, self.dt, "a plant's addend"), self.coefficients
        num, den = polynomials.stacked(lti.num, lti.den)
        rows = [_times(top, den) + _times(bottom, num), _times(bottom, den)]
        return Plant(self.gp, jnp.stack(rows), self.cancelled)

    __rmul__ = __mul__
    __radd__ = __add__

    def __neg__(self) -> "Plant":
        return self * -1.0

    def __sub__(self, other: Any) -> "Plant":
        return -(-self + other)

    def __rsub__(self, other: Any) -> "Plant":
        return -self + other


class Plant(AbstractPlant):
    """A plant that integrates, is unstable or was measured under feedback, from `identify`.

    Loop certificates and `tune` take it like a GP. `*` and `+` join it to known proper systems.

    Attributes:
        gp: The stable process `f`.
        coefficients: Of `(a + b f + g δ) / (c + d f + h δ)`, as `[[a, b, g], [c, d, h]]`, in
            descending powers of `z` or `s`. `δ` stands for poles below the measured band.
        cancelled: How many unstable zeros every characteristic function has that are no poles of
            the loop.
    """

    gp: GP
    coefficients: Coefficients
    cancelled: Float[Array, ""]

    @property
    def order(self) -> int:
        """The degree of the known polynomials."""
        return self.coefficients.shape[-1] - 1

    def __repr__(self) -> str:
        return f"Plant(a fraction of order {self.order} in a stable GP, {describe_dt(self.dt)})"


class UncertainPlant(AbstractPlant):
    """A known system, which may be unstable, with a GP error.

    With a stable `nominal`, the expressions below are GPs and serve as well.

    Args:
        nominal: A proper system.
        additive: The `error` of `nominal + error`.
        multiplicative: Or else that of `nominal * (1 + error)`.

    Example:
        >>> import hinfgp_jax as hgp
        >>> error = hgp.GP(hgp.kernels.Geometric(0.5, 0.01), dt=0)
        >>> plant = hgp.UncertainPlant(hgp.LTI([1], [1, -1], dt=0), multiplicative=error)
        >>> bool(hgp.instability_bound(plant, 2.0).probability < 1e-6)
        True
    """

    nominal: LTI
    error: GP
    multiplicative: bool = eqx.field(static=True)

    def __init__(
        self, nominal: SystemLike, *, additive: GP | None = None, multiplicative: GP | None = None
    ) -> None:
        if (additive is None) == (multiplicative is None):
            raise ValueError("give exactly one of additive and multiplicative")
        self.multiplicative = additive is None
        self.error = checked_gp(multiplicative if additive is None else additive, "the error")
        self.nominal = proper(nominal, self.error.dt, "nominal")

    @property  # type: ignore[misc]
    def gp(self) -> GP:  # type: ignore[override]
        """The `error`."""
        return self.error

    @property  # type: ignore[misc]
    def coefficients(self) -> Coefficients:  # type: ignore[override]
        """Of the plant as a fraction in the error."""
        num, den = polynomials.stacked(self.nominal.num, self.nominal.den)
        zero = jnp.zeros_like(den)
        return jnp.array([[num, num if self.multiplicative else den, zero], [den, zero, zero]])

    @property  # type: ignore[misc]
    def cancelled(self) -> Float[Array, ""]:  # type: ignore[override]
        """No pole of `nominal` is ever cancelled."""
        return jnp.zeros(())


def as_plant(plant: Any) -> Plant:
    if isinstance(plant, AbstractPlant):
        return Plant(plant.gp, plant.coefficients, plant.cancelled)
    itself: Any = np.array([[0.0, 1.0, 0.0], [1.0, 0.0, 0.0]])[..., None]
    return Plant(checked_gp(plant, "plant"), itself, itself[0, 0, 0])


def fraction(plant: AbstractPlant, z: Point) -> Complex[Array, "2 3"]:
    return polynomials.evaluate(plant.coefficients, z, plant.dt, plant.gp.omega_ref)


def value_and_slope(terms: Complex[Array, "*shape 2 3"], f: Array) -> tuple[Array, Array]:
    """The plant where its GP has the value `f`, and its derivative in `f`."""
    top, bottom = (terms[..., row, 0] + terms[..., row, 1] * f for row in range(2))
    value = top / bottom
    return value, (terms[..., 0, 1] - value * terms[..., 1, 1]) / bottom


def proper(system: Any, dt: float, name: str) -> LTI:
    lti = as_lti(system, dt, name)
    if len(lti.num) > len(lti.den):
        remedy = "it is not causal" if dt else "give its derivative a low-pass filter"
        raise ValueError(
            f"{name} must be proper, but its numerator has the higher degree: {remedy}"
        )
    return lti


@jit
def _mapped(plant: AbstractPlant, z: Array, f: Array) -> tuple[Array, Array]:
    terms = jax.vmap(lambda z: fraction(plant, z))(z.ravel())
    return value_and_slope(terms.reshape(*z.shape, 2, 3), f)


def _times(rows: Float[Array, "3 n"], factor: Float[Array, " m"]) -> Float[Array, "3 n+m-1"]:
    return jax.vmap(jnp.convolve, (0, None))(rows, factor)
