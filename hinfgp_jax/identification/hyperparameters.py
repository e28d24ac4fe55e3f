"""A prior's free hyperparameters: their likelihood, their prior, and the average over them."""

import math
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from hinfgp_jax._core.arithmetic import LEAST_POWER
from hinfgp_jax._core.compiling import as_result, jit
from hinfgp_jax._core.minimizing import minimize
from hinfgp_jax._core.sampling import hamiltonian_draws
from hinfgp_jax._core.validation import is_traced
from hinfgp_jax.data import FrequencyData
from hinfgp_jax.data.experiments import Data
from hinfgp_jax.process import evidence
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.interface import variance_at
from hinfgp_jax.process.mixture import mixed
from hinfgp_jax.systems.parameters import Parameter, partition

Vector = Float[Array, " parameters"]

_LEAST_NOISE = 1e-14  # as a share of the output's power, so that exact data have a likelihood
_LOG_NOISE, _LOG_RELATIVE_NOISE = -4.0, 2 * math.log(0.05)  # of variances, before any data
_LOG_SPREAD, _NOISE_SPREAD, _LOGISTIC_SPREAD = 3.0, 8.0, 1.8
# Draws follow this power of the likelihood, so that a few dozen reach its 1% tails.
_FLATTENING = 0.6
_FARTHEST, _MODE_STEPS = 30.0, 100


class Hyperparameters(eqx.Module):
    """The free raw parameters, then the log of each unknown noise variance, as one vector.

    If `is_relative`, each sweep of unknown variance then has the log of its relative variance.
    """

    prior: GP
    experiments: tuple[Data, ...]
    strictly: bool = eqx.field(static=True)
    is_relative: bool = eqx.field(static=True, default=False)

    def start(self) -> Vector:
        unknown = sum(data.variance is None for data in self.experiments)
        noise = [_LOG_NOISE] * unknown + [_LOG_RELATIVE_NOISE] * len(self._relative())
        return jnp.append(ravel_pytree(partition(self.prior)[0])[0], jnp.array(noise, float))

    def _relative(self) -> list[int]:
        is_open = [isinstance(x, FrequencyData) and x.variance is None for x in self.experiments]
        return [index for index, x in enumerate(is_open) if x and self.is_relative]

    def unpack(self, vector: Vector) -> tuple[GP, tuple[Data, ...], list[Array]]:
        free, rest = partition(self.prior)
        raw, unravel = ravel_pytree(free)
        experiments = list(self.experiments)
        learned: list[Array] = []
        for index, data in enumerate(experiments):
            if data.variance is None:
                relative = jnp.exp(vector[len(raw) + len(learned)]) + _LEAST_NOISE
                learned.append(relative * _output_power(data))
                variance, sweeps = learned[-1], self._relative()
                if isinstance(data, FrequencyData) and index in sweeps:
                    share = jnp.exp(vector[sweeps.index(index) - len(sweeps)])
                    variance += share * abs(data.response) ** 2
                experiments[index] = eqx.tree_at(
                    lambda x: x.variance, data, variance, is_leaf=lambda x: x is None
                )
        return eqx.combine(unravel(vector[: len(raw)]), rest), tuple(experiments), learned

    def loss(self, vector: Vector) -> Float[Array, ""]:
        prior, experiments, _ = self.unpack(vector)
        return -evidence.log_evidence(prior, experiments, self.strictly)

    def log_data_scale(self) -> Float[Array, ""]:
        """Of the factor that brings the prior's size to the data's."""
        seen = evidence.observe(self.prior, self.experiments[0])
        expected = abs(seen.gains) ** 2 * jax.vmap(partial(variance_at, self.prior))(seen.points)
        power = jnp.mean(abs(seen.values) ** 2) + LEAST_POWER
        return jnp.log(power / (expected.mean() + LEAST_POWER)) / 2

    def parameters(self) -> list[Parameter]:
        """Those of the vector's first entries."""
        leaves = jax.tree.leaves(self.prior, is_leaf=lambda x: isinstance(x, Parameter))
        return [x for x in leaves if isinstance(x, Parameter) and not x.frozen]

    def log_prior(self, vector: Vector) -> tuple[Float[Array, ""], Vector]:
        """And each entry's spread. It is uniform between limits, and otherwise broad and normal."""
        parameters, start = self.parameters(), self.start()
        total, spreads, log_scale = jnp.zeros(()), [], self.log_data_scale()
        for x, given, own in zip(vector, start, parameters + [None] * len(start), strict=False):
            if own is not None and math.isfinite(own.high):
                total += 0 if own.closed else jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)
                spreads.append((own.high - own.low) / 3 if own.closed else _LOGISTIC_SPREAD)
                continue
            if own is None:
                is_relative = len(spreads) >= len(start) - len(self._relative())
                spreads.append(_LOG_SPREAD if is_relative else _NOISE_SPREAD)
            elif math.isfinite(own.low):  # it may be a scale, which follows the data's units
                given, spread = given + log_scale / 2, _LOG_SPREAD + abs(log_scale)
                spreads.append(spread)  # type: ignore[arg-type]
            else:
                spreads.append(_LOG_SPREAD * (1 + abs(given)))
            total -= ((x - given) / spreads[-1]) ** 2 / 2
        return total, jnp.array(spreads, float)


def averaged_posterior(problem: Hyperparameters, best: Vector, key: PRNGKeyArray, count: int) -> GP:
    problem = replace(problem, is_relative=True)
    log_weights, batch = _components(problem, best, key, count)
    batch = batch if is_traced(batch) else jax.device_get(batch)
    parts = [
        jax.tree.map(lambda x, k=k: x[k] if eqx.is_array(x) else x, batch) for k in range(count)
    ]
    return mixed(log_weights, as_result(parts))


@jit
def _components(
    problem: Hyperparameters, best: Vector, key: PRNGKeyArray, count: int
) -> tuple[Float[Array, " count"], GP]:
    def energy(vector: Vector) -> Float[Array, ""]:
        return _FLATTENING * problem.loss(vector) - problem.log_prior(vector)[0]

    def posterior(vector: Vector) -> tuple[Float[Array, ""], GP]:
        prior, experiments, _ = problem.unpack(vector)
        return problem.loss(vector), evidence.posterior(prior, experiments, False)

    # A scale that the data do not need has run off towards 0, where the prior brings it back from.
    start = problem.start()
    start = start.at[: len(best)].add(jnp.clip(best - start[: len(best)], -_FARTHEST, _FARTHEST))
    mode = minimize(energy, start, optax.lbfgs(), steps=_MODE_STEPS, flat=1e-2, patience=2).point
    spreads = problem.log_prior(mode)[1]
    curvature = jnp.nan_to_num(jax.hessian(energy)(mode) * jnp.outer(spreads, spreads))
    curvatures, axes = jnp.linalg.eigh(curvature)
    root = spreads[:, None] * axes * jax.lax.rsqrt(jnp.maximum(abs(curvatures), 1))[None]
    draws, _ = hamiltonian_draws(key, energy, mode, root, count)
    rest = eqx.filter(eqx.filter_eval_shape(posterior, mode), _is_shape, inverse=True)
    losses, batch = eqx.combine(
        jax.lax.map(lambda x: eqx.filter(posterior(x), eqx.is_array), draws), rest
    )
    return -(1 - _FLATTENING) * losses, batch


def _is_shape(leaf: object) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


def _output_power(data: Data) -> Float[Array, ""]:
    power = jnp.mean(abs(data.response) ** 2) if isinstance(data, FrequencyData) else data.y.var()
    return power + LEAST_POWER
