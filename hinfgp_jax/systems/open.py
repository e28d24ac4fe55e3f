"""python-control's and SciPy's systems that leave their time base open."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from hinfgp_jax.systems.blocks import AbstractBlock
from hinfgp_jax.systems.conversions import has_open_dt, is_foreign, open_dt
from hinfgp_jax.systems.lti import LTI, Rational, as_lti, stable_system


class OpenSystem(AbstractBlock):
    """A fraction that takes the time base of the partner that it meets.

    With `is_sampled` it takes any period, but not continuous time.
    """

    num: Float[Array, " zeros+1"]
    den: Float[Array, " poles+1"]
    is_sampled: bool = eqx.field(static=True)

    def to_lti(self) -> LTI:
        return LTI(self.num, self.den, open_dt(self.is_sampled, self.dt))

    def _sampled(self, period: ArrayLike) -> tuple[Array, Array]:
        return self.num, self.den


class OpenFilter(Rational):
    """A kernel's filter that takes the time base of the GP that the kernel joins."""

    is_sampled: bool = eqx.field(static=True)

    def with_dt(self, dt: float) -> Rational:
        lti = LTI(self.lti.num, self.lti.den, open_dt(self.is_sampled, dt))
        return stable_system(lti, None, self.omega_ref, "a kernel's filter")


def stable_filter(system: Any, name: str) -> Rational:
    """An open filter must be stable in some time base now, and in its GP's later."""
    part = left_open(system, name)
    if isinstance(part, LTI):
        return stable_system(part, None, 1.0, name)
    lti = part.to_lti()
    if not part.is_sampled and not lti.is_stable():
        lti = LTI(part.num, part.den, 0)
    stable = stable_system(lti, None, 1.0, name)
    return OpenFilter(stable.lti, stable.omega_ref, part.is_sampled)


def left_open(system: Any, name: str) -> LTI | OpenSystem:
    """As `as_lti`, for a system whose partner is not known yet."""
    lti = as_lti(system, None, name)
    if is_foreign(system) and has_open_dt(system):
        return OpenSystem(dt=None, num=lti.num, den=lti.den, is_sampled=system.dt is True)
    return lti
