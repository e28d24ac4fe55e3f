"""Mixtures of Gaussian processes: making one, and doing to it what is done to a Gaussian."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hinfgp_jax._core.validation import is_traced
from hinfgp_jax.kernels.base import AbstractKernel
from hinfgp_jax.process.interface import (
    Mixture,
    Process,
    components_of,
    matching_gaussian,
    mean_at,
    poles_of,
    replaced,
)
from hinfgp_jax.process.posterior import PosteriorMean
from hinfgp_jax.process.standard import are_equal, finite_rank
from hinfgp_jax.systems.base import AbstractSystem, Gain, Parallel, Point, Poles, Series

T = TypeVar("T")

_LEAST_WEIGHT = 1e-300


def mixed(log_weights: Float[Array, " components"], components: Sequence[Process]) -> Process:
    """Of Gaussians that share their band and their caveats. The weights need not add up to 1."""
    weights = jnp.maximum(jax.nn.softmax(log_weights), _LEAST_WEIGHT)
    order = np.arange(len(weights)) if is_traced(weights) else np.argsort(-np.asarray(weights))
    mixture = Mixture(weights[order], tuple(_bare(components[k]) for k in order))
    kernel, mean = MixtureKernel(mixture), MixtureMean(mixture)
    return replaced(components[0], kernel=kernel, mean=mean, mixture=mixture)


def each_gaussian(change: Callable[[Process], Process], gp: Process) -> Process:
    """For a `change` that is an affine map of the draws, and so commutes with mixing."""
    changed = change(matching_gaussian(gp))
    if gp.mixture is None:
        return changed
    weights, components = components_of(gp)
    return replaced(changed, mixture=Mixture(weights, tuple(_bare(change(x)) for x in components)))


def centered(gp: Process) -> Process:
    """A mixture's components keep their offsets from its mean."""
    error = replaced(matching_gaussian(gp), mean=None)
    if gp.mixture is None or gp.mean is None:
        return replaced(error, mixture=gp.mixture)
    components = tuple(replaced(x, mean=_offset(x, gp)) for x in gp.mixture.components)
    return replaced(error, mixture=Mixture(gp.mixture.weights, components))


def stacked(trees: Sequence[T]) -> T | None:
    """With a leading axis on each array, or `None` if the trees differ in more than numbers."""
    parts = [jax.tree.flatten(tree) for tree in trees]
    forms = [([_form(x) for x in leaves], structure) for leaves, structure in parts]
    if any(form != forms[0] for form in forms):
        return None
    return jax.tree.map(lambda *x: jnp.stack(x) if eqx.is_array(x[0]) else x[0], *trees)


class MixtureMean(AbstractSystem):
    mixture: Mixture

    def __call__(self, z: Point) -> Point:
        return jnp.sum(self.mixture.weights * _each(lambda gp: mean_at(gp, z), self.mixture))

    def poles(self) -> Poles:
        return _each(poles_of, self.mixture).ravel()


class MixtureKernel(AbstractKernel):
    """The mean of the components' covariances, plus the covariance of their means."""

    mixture: Mixture

    def evaluate(self, z: Point, w: Point) -> Point:
        def parts(gp: Any) -> Array:
            return jnp.stack([gp.kernel.evaluate(z, w), mean_at(gp, z), mean_at(gp, w)])

        weights, (within, *means) = self.mixture.weights, _each(parts, self.mixture).T
        here, there = (x - jnp.sum(weights * x) for x in means)
        return jnp.sum(weights * (within + here * there.conj()))

    def poles(self) -> Poles:
        return _each(poles_of, self.mixture).ravel()

    def __repr__(self) -> str:
        return f"MixtureKernel({len(self.mixture.components)} components)"


def _each(function: Callable[[Any], Array], mixture: Mixture) -> Array:
    if (batch := stacked(mixture.components)) is None:
        raise ValueError("the components of a mixture must differ only in their numbers")
    return eqx.filter_vmap(function)(batch)


def _bare(gp: Process) -> Process:
    """Only the mixture as a whole keeps the band and the caveats."""
    return replaced(gp, band=None, caveats=None)


def _offset(component: Process, gp: Process) -> AbstractSystem:
    own, whole = finite_rank(component), finite_rank(gp)
    if own is not None and whole is not None and are_equal(own.basis, whole.basis):
        return PosteriorMean(None, own.basis, jnp.asarray(np.subtract(own.weights, whole.weights)))
    assert gp.mean is not None
    opposite = Series(Gain(-jnp.ones(())), gp.mean)
    return opposite if component.mean is None else Parallel(component.mean, opposite)


def _form(leaf: Any) -> Any:
    return (leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf
