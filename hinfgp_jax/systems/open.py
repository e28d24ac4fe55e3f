"""python-control's and SciPy's systems that leave their time base open."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from hinfgp_jax.systems.blocks import AbstractBlock
from hinfgp_jax.systems.conversions import has_open_dt, is_foreign, open_dt
from hinfgp_jax.systems.lti import LTI, as_lti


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


def left_open(system: Any, name: str) -> LTI | OpenSystem:
    """As `as_lti`, for a system whose partner is not known yet."""
    lti = as_lti(system, None, name)
    if is_foreign(system) and has_open_dt(system):
        return OpenSystem(dt=None, num=lti.num, den=lti.den, is_sampled=system.dt is True)
    return lti
