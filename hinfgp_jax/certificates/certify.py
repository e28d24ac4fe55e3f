"""The steps of a certificate for one process."""

from dataclasses import replace

from jaxtyping import Array

from hinfgp_jax._core.compiling import array_module, driver, stop_gradient
from hinfgp_jax.certificates.mixtures import Components
from hinfgp_jax.certificates.quadrature.integrator import Accuracy, integrate
from hinfgp_jax.certificates.quadrature.levels import LEAST_GUESS, least_level
from hinfgp_jax.certificates.regions.base import Scalar
from hinfgp_jax.certificates.regions.constraints import GainLimit
from hinfgp_jax.certificates.regions.quadric import QuadricRegion
from hinfgp_jax.certificates.result import Bound, Certificate
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.moments import NODES_PER_STEP, Remembered, moments_of
from hinfgp_jax.process.standard import standard_form


@driver
def certify_region(region: QuadricRegion, accuracy: Accuracy) -> tuple[Certificate, Array]:
    def bound_on(gp: GP, log_beside: Scalar) -> Bound:
        standard, own = standard_form(gp), replace(region, gp=gp)
        if isinstance(own.constraint, GainLimit):
            own = replace(own, gp=standard)
        elif not gp.dt and own.last_angle is None:
            own = own.short_of_pinned_end()
        # Other constraints read the time base, but the moments never do.
        return integrate(own, accuracy, moments_of(standard), log_beside)

    bound = Components.of(region.gp).bound(bound_on)
    return bound.certificate(region.gp), bound.status


@driver
def least_gain(region: QuadricRegion, risk: Array, accuracy: Accuracy) -> tuple[Array, Array]:
    xp, components = array_module(), Components.of(region.gp).map(Remembered.of)
    angles = xp.linspace(*region.edges(), NODES_PER_STEP)
    moments = stop_gradient(components.first.moments(angles))
    sizes = abs(moments.mean[:, 0]) + 2 * xp.sqrt(abs(moments.variance))

    def bound_at(gamma: Array) -> Bound:
        def bound_on(one: Remembered, log_beside: Scalar) -> Bound:
            own = replace(region, gp=one.gp, constraint=GainLimit(gamma))
            return integrate(own, accuracy, one.moments, log_beside)

        return components.bound(bound_on)

    return least_level(bound_at, risk, xp.max(sizes) + LEAST_GUESS + 0 * xp.asarray(risk))
