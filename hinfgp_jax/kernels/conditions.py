"""A numerical check that a kernel's draws are stable, causal, real systems."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from hinfgp_jax.compiling import jit
from hinfgp_jax.kernels.base import AbstractKernel
from hinfgp_jax.kernels.custom import Custom
from hinfgp_jax.timebase import on_circle

_TOLERANCE = 1e-7
_CONTOUR_POINTS = 2**15
# On this circle, even a pole that touches the unit circle aliases by only exp(-30).
_CONTOUR_RADIUS = 1 + 30 / _CONTOUR_POINTS
_ANGLES = np.mod(0.4 + 2.399963 * np.arange(48), 2 * np.pi)
_PROBES = np.resize([1.0, 1.0, 1.05, 1.0, 1.5, 4.0], 48) * np.exp(1j * _ANGLES)


def check(kernel: AbstractKernel | Callable[..., Any]) -> None:
    """Raises `ValueError`, with every reason, unless `kernel` passes for an H-infinity kernel.

    It tests finitely many points, so passing is evidence and not proof.
    """
    if not isinstance(kernel, AbstractKernel):
        kernel = Custom(kernel)
    failures = [reason for reason, passed in _conditions(kernel).items() if not passed]
    if failures:
        raise ValueError(
            f"{type(kernel).__name__} is not an H-infinity kernel: it is "
            + "; and it is ".join(failures)
        )


@jit
def _conditions(kernel: AbstractKernel) -> dict[str, Array]:
    z = jnp.asarray(_PROBES)
    size = jnp.sqrt(abs(kernel(z, z)))
    size = jnp.maximum(size, 1e-6 * jnp.max(size) + 1e-150)
    gram, mirrored = (kernel(x[:, None], x) / jnp.outer(size, size) for x in (z, z.conj()))
    hermitian = jnp.max(abs(gram - gram.conj().T)) < _TOLERANCE
    return {
        "not positive definite": hermitian & (jnp.linalg.eigvalsh(gram)[0] > -_TOLERANCE),
        "not conjugate-symmetric, so its draws are not real systems": (
            jnp.max(abs(gram - mirrored.conj())) < _TOLERANCE
        ),
        "not analytic in z (the Cauchy-Riemann equations fail)": _is_holomorphic(kernel, z),
        "not bounded and analytic outside the unit disk (an unstable pole, or not causal)": (
            _is_causal(kernel, z[:4]) & _is_bounded_near_circle(kernel)
        ),
    }


def _is_holomorphic(kernel: AbstractKernel, z: Complex[Array, " n"]) -> Array:
    def slope(direction: complex) -> tuple[Array, Array]:
        return jax.jvp(lambda x: kernel(x, jnp.roll(z, 1)), (z,), (jnp.full_like(z, direction),))

    (value, along_real), (_, along_imaginary) = slope(1), slope(1j)
    scale = jnp.max(abs(value) + abs(along_real))
    return jnp.max(abs(along_imaginary - 1j * along_real)) <= _TOLERANCE * scale


def _is_causal(kernel: AbstractKernel, w: Complex[Array, " n"]) -> Array:
    """The Laurent series on a contour just outside the circle has no positive power."""
    contour = _CONTOUR_RADIUS * on_circle(jnp.linspace(0, 2 * jnp.pi, _CONTOUR_POINTS + 1)[:-1])
    values = jax.lax.map(lambda z: kernel(z, w), contour, batch_size=1024)
    series = abs(jnp.fft.ifft(values, axis=0))
    return jnp.max(series[-_CONTOUR_POINTS // 8 :]) <= 1e-9 * jnp.max(series)


def _is_bounded_near_circle(kernel: AbstractKernel) -> Array:
    """Inside the contour: by the maximum principle, no ray from a pole peaks off the circle."""
    poles = jnp.append(kernel.poles(), jnp.array([1, -1]) * 0.5)
    rays = on_circle(jnp.angle(jnp.nan_to_num(poles)))[:, None]
    z = rays * (1 + jnp.append(0, jnp.logspace(-12, -2.5, 96)))
    variance = abs(kernel(z, z))
    closest = jnp.max(variance[:, :2], axis=1)
    # At a pole on the circle, the variance is still climbing at the closest approach.
    settled = closest <= 100 * variance[:, 21] + _TOLERANCE * jnp.max(variance[:, -1])
    return jnp.all(settled) & (jnp.max(variance) <= 1.5 * jnp.max(closest))
