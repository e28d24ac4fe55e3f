"""One form for all identified models, so that what is compiled for one serves the others.

Time is counted in samples, and a modal basis is padded to one of a few sizes with features that
have no weight. The law of the process at each angle stays as it was.
"""

import copy
import functools
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from hinfgp_jax._core.compiling import on_host
from hinfgp_jax.kernels.modal import ModalBasis
from hinfgp_jax.process.caveats import Caveats
from hinfgp_jax.process.interface import AbstractProcess, replaced
from hinfgp_jax.process.posterior import PosteriorMean, Reweighted
from hinfgp_jax.systems.lti import LTI

T = TypeVar("T")

# The smallest size. A model that does not fit doubles its banks or its poles until it does.
_BANKS, _POLES = 6, 48
_TAPS_OF_SPARE_BANK = 16


class FiniteRank(NamedTuple):
    """The process `basis.features(z) @ (weights + factor @ standard_normals)`."""

    basis: ModalBasis
    weights: Float[Array, " features"]
    factor: Float[Array, "features rank"]


def standard_form(tree: T) -> T:
    """`tree`, with each GP and system in it in that form. A traced program has no use for it.

    A mixture keeps only its first two moments, so take its components first.
    """
    if not on_host():
        return tree
    return jax.tree.map(_standard, tree, is_leaf=lambda x: isinstance(x, AbstractProcess | LTI))


def finite_rank(gp: AbstractProcess) -> FiniteRank | None:
    """If the mean and the kernel share a modal basis, which then need be evaluated only once."""
    kernel, mean = gp.kernel, gp.mean
    if not (on_host() and isinstance(kernel, Reweighted) and type(kernel.parent) is ModalBasis):
        return None
    if mean is None:
        return FiniteRank(kernel.parent, np.zeros(len(kernel.factor)), kernel.factor)  # type: ignore[arg-type]
    if isinstance(mean, PosteriorMean) and mean.parent is None and mean.anchors is None:
        same = are_equal(mean.kernel, kernel.parent)
        return FiniteRank(kernel.parent, mean.weights, kernel.factor) if same else None
    return None


def _standard(node: Any) -> Any:
    if isinstance(node, LTI):
        node = copy.copy(node)
        object.__setattr__(node, "dt", float(node.dt > 0))
    if not isinstance(node, AbstractProcess):
        return node
    if (model := finite_rank(node)) is None:
        kernel, mean = standard_form((node.kernel, node.mean))
    else:
        basis, weights, factor = _padded(model)
        kernel, mean = Reweighted(basis, factor), PosteriorMean(None, basis, weights)
    return replaced(
        node,
        kernel=kernel,
        mean=mean,
        band=None if node.band is None else np.asarray(node.band) * (node.dt or 1.0),
        dt=float(node.dt > 0),
        caveats=node.caveats or _no_caveats(),
        mixture=None,
    )


@functools.cache
def _no_caveats() -> Caveats:
    return Caveats()


def _padded(model: FiniteRank) -> FiniteRank:
    basis, weights, factor = jax.tree.map(np.asarray, model)
    spare_banks = _room(len(basis.bank_taps), _BANKS)
    spare_poles = _room(len(basis.mode_poles), _POLES)
    if not (spare_banks or spare_poles) and factor.shape[0] == factor.shape[1]:
        return model
    padded = replace(
        basis,
        bank_poles=np.pad(basis.bank_poles, (0, spare_banks)),
        mode_poles=np.pad(basis.mode_poles, (0, spare_poles)),
        doubled=np.pad(basis.doubled, (0, spare_poles)),
        bank_taps=basis.bank_taps + (_TAPS_OF_SPARE_BANK,) * spare_banks,
    )
    rows = np.arange(len(weights))
    rows[basis.lead_taps + sum(basis.bank_taps) :] += _TAPS_OF_SPARE_BANK * spare_banks
    size = len(weights) + _TAPS_OF_SPARE_BANK * spare_banks + 2 * spare_poles
    all_weights, all_factor = np.zeros(size), np.zeros((size, max(size, factor.shape[1])))
    all_weights[rows], all_factor[rows, : factor.shape[1]] = weights, factor
    return jax.device_put(FiniteRank(padded, all_weights, all_factor))  # type: ignore[arg-type]


def _room(count: int, least: int) -> int:
    return least * 2 ** ((max(count, 1) - 1) // least).bit_length() - count


def are_equal(first: Any, second: Any) -> bool:
    structure: Any
    (own, structure), (others, other_structure) = map(jax.tree.flatten, (first, second))
    return structure == other_structure and all(
        x is y or np.array_equal(x, y) for x, y in zip(own, others, strict=True)
    )
