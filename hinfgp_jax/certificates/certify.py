"""The steps of a certificate for one process."""

from dataclasses import replace

from jaxtyping import Array

from hinfgp_jax._core.compiling import array_module, driver, stop_gradient
from hinfgp_jax.certificates.quadrature.integrator import Accuracy, integrate
from hinfgp_jax.certificates.quadrature.levels import LEAST_GUESS, least_level
from hinfgp_jax.certificates.regions.constraints import GainLimit
from hinfgp_jax.certificates.regions.quadric import QuadricRegion
from hinfgp_jax.certificates.result import Bound, Certificate
from hinfgp_jax.process.moments import NODES_PER_STEP, moments_of, remembering
from hinfgp_jax.process.standard import standard_form


@driver
def certify_region(region: QuadricRegion, accuracy: Accuracy) -> tuple[Certificate, Array]:
    gp, standard = region.gp, standard_form(region.gp)
    if isinstance(region.constraint, GainLimit):
        region = replace(region, gp=standard)
    elif not gp.dt and region.last_angle is None:
        region = region.short_of_pinned_end()
    # Other constraints read the time base, but the moments never do.
    bound = integrate(region, accuracy, moments_of(standard))
    return bound.certificate(gp), bound.status


@driver
def least_gain(region: QuadricRegion, risk: Array, accuracy: Accuracy) -> tuple[Array, Array]:
    xp, region = array_module(), standard_form(region)
    moments = remembering(moments_of(region.gp))
    mean, covariance, _ = stop_gradient(moments(xp.linspace(*region.edges(), NODES_PER_STEP)))
    sizes = abs(mean[:, 0]) + 2 * xp.sqrt(abs(covariance[:, 0, 0] + covariance[:, 1, 1]))

    def bound_at(gamma: Array) -> Bound:
        return integrate(replace(region, constraint=GainLimit(gamma)), accuracy, moments)

    return least_level(bound_at, risk, xp.max(sizes) + LEAST_GUESS + 0 * xp.asarray(risk))
