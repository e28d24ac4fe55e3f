"""What the rest of the library may ask of a GP: its law at a point `z`, and its poles.

These are functions because every method without an underscore is promised to users.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from hinfgp_jax.kernels.base import AbstractKernel
from hinfgp_jax.process.caveats import Caveats, Doubt
from hinfgp_jax.process.strict import StrictError
from hinfgp_jax.systems.base import AbstractSystem, Point, Poles
from hinfgp_jax.systems.timebase import checked_omega, on_circle, to_angle


class Mixture(eqx.Module):
    """Gaussian processes on one time base, of which a draw follows one."""

    weights: Float[Array, " components"]
    """They add up to 1, and the largest comes first."""
    components: tuple[Any, ...]


class AbstractProcess(eqx.Module):
    """The fields of a `GP`, for the modules that its methods are built from."""

    kernel: AbstractKernel
    mean: AbstractSystem | None
    omega_ref: Float[Array, ""]
    band: Float[Array, " 2"] | None
    dt: float = eqx.field(static=True)
    caveats: Caveats | None
    mixture: Mixture | None
    """If there is one, it is the law, and `kernel` and `mean` only match its first two moments."""


Process = TypeVar("Process", bound=AbstractProcess)
Tree = TypeVar("Tree")


def components_of(gp: Process) -> tuple[Float[Array, " components"], tuple[Process, ...]]:
    """The weights, and the Gaussian processes that `gp` is a mixture of. Most are their own."""
    if gp.mixture is None:
        return np.ones(1), (gp,)  # type: ignore[return-value]
    shared = {"band": gp.band, "caveats": gp.caveats}
    return gp.mixture.weights, tuple(replaced(x, **shared) for x in gp.mixture.components)


def matching_gaussian(gp: Process) -> Process:
    """With the mean and the covariance of `gp`. It has a mixture's tails no longer."""
    return gp if gp.mixture is None else replaced(gp, mixture=None)


def each_process(change: Callable[[Any], Any], model: Tree) -> Tree:
    """`change` of every GP in a plant or a matrix, or of a GP itself."""

    def is_process(node: Any) -> bool:
        return isinstance(node, AbstractProcess)

    return jax.tree.map(lambda x: change(x) if is_process(x) else x, model, is_leaf=is_process)


def with_caveats(model: Tree, doubts: Sequence[Doubt] = (), warnings: Sequence[str] = ()) -> Tree:
    """Each of its GPs gets these beside its own."""

    def added(gp: Any) -> Any:
        return replaced(gp, caveats=Caveats([*gp.doubts, *doubts], [*gp.warnings, *warnings]))

    return each_process(added, model)


def mean_at(gp: AbstractProcess, z: Point) -> Point:
    return jnp.zeros_like(z) if gp.mean is None else gp.mean(z)


def variance_at(gp: AbstractProcess, z: Point) -> Float[Array, ""]:
    return jnp.maximum(gp.kernel.evaluate(z, z).real, 0)


def poles_of(gp: AbstractProcess) -> Poles:
    """Of the kernel and of the mean."""
    poles = gp.kernel.poles()
    return poles if gp.mean is None else jnp.concatenate([poles, gp.mean.poles()])


def on_axis(gp: AbstractProcess, omega: Any) -> Complex[Array, "*shape"]:
    """The points `z` of a user's frequencies in rad/s, which it checks."""
    return on_circle(to_angle(checked_omega(omega, gp.dt), gp.dt, gp.omega_ref))


def is_real(gp: AbstractProcess) -> bool:
    """Whether draws are real systems, as all are but those of a strictly linear posterior."""
    nodes = jax.tree.leaves(gp.kernel, is_leaf=lambda node: isinstance(node, StrictError))
    return not any(isinstance(node, StrictError) for node in nodes)


def replaced(gp: Process, **changes: Any) -> Process:
    """A copy with other fields, which are not checked."""
    is_stale = getattr(gp, "mixture", None) is not None and "mixture" not in changes
    assert not (is_stale and {"kernel", "mean"} & set(changes)), "use mixture.each_gaussian"
    copy = object.__new__(type(gp))
    for field in dataclasses.fields(gp):
        object.__setattr__(copy, field.name, changes.get(field.name, getattr(gp, field.name)))
    return copy
