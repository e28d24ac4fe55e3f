"""What a zero-order hold, a delay and a sampler make of each feature of a modal basis.

A pole stays a pole of the same multiplicity, so the result lies in a modal basis too. It is exact,
with every alias. Roots and polynomials are in `s` or in `z`, as the plant is.
"""

import abc
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from jaxtyping import Complex, Float

from hinfgp_jax.kernels.modal import ModalBasis
from hinfgp_jax.kernels.sections import section_gain
from hinfgp_jax.loops.coprime import Roots, product, roots
from hinfgp_jax.loops.sampling.projection import Angles, Features, Points, undelayed_features

Polynomial = Float[np.ndarray, " order+1"]

ON_SAMPLE = 1e-9
"""A time that is this near a whole number of samples, in relative terms, is that number."""


@dataclass(frozen=True)
class AbstractHold(abc.ABC):
    period: float
    delay: float
    """From reading the plant's output to changing its input, in seconds."""

    @abc.abstractmethod
    def sampled_roots(self, roots: Roots) -> Roots:
        """Where the plant's roots move to, in the controller's `z`."""

    @abc.abstractmethod
    def sampled_poles(self, poles: Roots) -> Roots:
        """The same for the poles of its GP, which are always in `z`."""

    @abc.abstractmethod
    def root_gains(self, roots: Roots) -> Roots:
        """At low frequency, the plant's `x - root` over the controller's `z - sampled root`."""

    @abc.abstractmethod
    def own_delay(self, basis: ModalBasis) -> float:
        """In seconds."""

    @abc.abstractmethod
    def samples(self, basis: ModalBasis) -> int:
        """The delay of the sampled basis."""

    @abc.abstractmethod
    def features(
        self, basis: ModalBasis, num: Polynomial, den: Polynomial, angles: Angles
    ) -> Features:
        """Each feature times `num / den`, sampled, and without the delay of `samples`."""


@dataclass(frozen=True)
class ContinuousHold(AbstractHold):
    """The basis's Padé filter is taken for the pure delay that it stands for."""

    omega_ref: float

    def sampled_roots(self, roots: Roots) -> Roots:
        return np.exp(roots * self.period)

    def sampled_poles(self, poles: Roots) -> Roots:
        return self.sampled_roots(self.omega_ref * _in_s(poles))

    def root_gains(self, roots: Roots) -> Roots:
        with np.errstate(invalid="ignore"):
            return np.where(roots == 0, 1 / self.period, roots / np.expm1(roots * self.period))

    def own_delay(self, basis: ModalBasis) -> float:
        poles = _in_s(basis.delay_poles[basis.delay_poles != 0])
        return float(-2 * basis.delay_repeats * np.sum(1 / poles).real / self.omega_ref)

    def samples(self, basis: ModalBasis) -> int:
        # The output is read before the input changes, so a feedthrough shows a sample later.
        return math.floor((self.own_delay(basis) + self.delay) / self.period + ON_SAMPLE) + 1

    def features(
        self, basis: ModalBasis, num: Polynomial, den: Polynomial, angles: Angles
    ) -> Features:
        lead = self.samples(basis) * self.period - self.own_delay(basis) - self.delay
        source, output = _chain(num, den, self.omega_ref)

        def states(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            """The output of `num / den`, and then the states of each system that it drives."""
            known = len(source)
            joint = np.zeros((len(a), known + b.shape[1], known + b.shape[1]), complex)
            joint[:, :known, :known], joint[:, known:, known:] = source, a
            joint[:, known:, :known] = b[:, :, None] * output
            sampled = _sampled_states(self.omega_ref * joint, self.period, lead, angles)
            return np.concatenate([(output @ sampled[:, :known])[:, None], sampled[:, known:]], 1)

        rows: list[Features] = []
        for pole, taps in zip(basis.bank_poles, basis.bank_taps, strict=True):
            corner, signs = -_in_s(pole), (-1.0) ** np.arange(taps)
            # Each state is a power of the all-pass section through `corner / (s + corner)`.
            powers = np.tril(-2 * np.outer(signs, signs), -1)
            bank = states(corner * (powers - np.eye(taps))[None], corner * signs[None])[0]
            if rows:
                rows.append(section_gain(pole, True) * (1 + 1 / corner) * bank[1:])
            else:
                constant = bank[:1]
                rows.append(np.column_stack([signs, powers]) @ bank)
        if not len(basis.mode_poles):
            return np.concatenate([*rows, constant])

        in_z = np.append(basis.mode_poles, basis.mode_poles.conj())
        distinct, index = np.unique(_in_s(in_z), return_inverse=True)
        double_pole = distinct[:, None, None] * np.eye(2) + np.eye(2, k=-1)
        _, once, twice = states(double_pole, np.tile([1, 0], (len(distinct), 1)))[index].swapaxes(
            0, 1
        )
        in_z, zero = in_z[:, None], 1 - distinct[index, None]
        doubled = (1 - abs(in_z)) * zero / 2 * (zero * twice - once)
        modes = np.where(np.tile(basis.doubled, 2)[:, None], doubled, once)
        upper, lower = np.split(section_gain(in_z, True) * zero * modes, 2)
        pairs = np.stack([upper + lower, 1j * (upper - lower)], axis=1)
        return np.concatenate([*rows, constant, pairs.reshape(-1, len(angles))])


@dataclass(frozen=True)
class SlowerHold(AbstractHold):
    """For a plant that is sampled already, `ratio` times as fast as its controller."""

    ratio: int

    def sampled_roots(self, roots: Roots) -> Roots:
        return roots**self.ratio

    def sampled_poles(self, poles: Roots) -> Roots:
        return poles**self.ratio

    def root_gains(self, roots: Roots) -> Roots:
        return 1 / np.sum(roots[:, None] ** np.arange(self.ratio), axis=1)

    def own_delay(self, basis: ModalBasis) -> float:
        return float(basis.delay_repeats) * self.period / self.ratio

    def samples(self, basis: ModalBasis) -> int:
        return -(-self._fine_samples(basis) // self.ratio)

    def features(
        self, basis: ModalBasis, num: Polynomial, den: Polynomial, angles: Angles
    ) -> Features:
        lead = self.samples(basis) * self.ratio - self._fine_samples(basis)
        poles, total = roots(den, 1.0), 0
        for alias in range(self.ratio):
            phase = 1j * (angles + 2 * np.pi * alias) / self.ratio
            z, hold = np.exp(phase), np.expm1(-1j * angles) / np.expm1(-phase) / self.ratio
            known = np.polyval(num, z) / (den[0] * product(z, poles))
            total += hold * np.exp(lead * phase) * known * undelayed_features(basis, z)
        return np.asarray(total)

    def _fine_samples(self, basis: ModalBasis) -> int:
        return round((self.own_delay(basis) + self.delay) / self.period * self.ratio)


def _in_s(z: Any) -> Any:
    """In units of `omega_ref`."""
    return (z - 1) / (z + 1)


def _chain(num: Polynomial, den: Polynomial, unit: float) -> tuple[np.ndarray, Points]:
    """The state matrix and the output of `num / den`, with `s` in this unit of frequency.

    The first state is the held input, and each drives the next, so repeated poles do no harm.
    """
    poles, rest = np.roots(den) / unit, num / den[0] * unit ** -np.arange(len(num))
    output: list[complex] = []
    for pole in poles[::-1]:  # synthetic division leaves the weight of the last state
        rest = np.array([np.polyval(rest[: k + 1], pole) for k in range(len(rest))])
        rest, output = rest[:-1], [rest[-1], *output]
    return np.diag(np.append(0, poles)) + np.eye(len(den), k=-1), np.append(rest, output)


def _sampled_states(
    a: Complex[np.ndarray, "systems k k"], period: float, lead: float, angles: Angles
) -> Complex[np.ndarray, "systems k n"]:
    """`lead` seconds after each sample, for triangular systems whose first state is the input."""
    poles = np.diagonal(a, 0, 1, 2)[..., None]
    a = a.copy()
    # SciPy's shortcut for triangular matrices loses digits where two poles are close.
    a[:, 0, -1] = np.finfo(float).tiny ** 0.5
    step, gaps = scipy.linalg.expm(a * period), np.expm1(1j * angles) - np.expm1(poles * period)
    states = np.ones_like(gaps)
    for k in range(1, a.shape[1]):
        states[:, k] = (step[:, k, None, :k] @ states[:, :k])[:, 0] / gaps[:, k]
    return np.tril(scipy.linalg.expm(a * lead)) @ states
