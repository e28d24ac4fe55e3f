"""The controller that was running, estimated from a record with its set point."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from hinfgp_jax.identification.plants.closed_loop import Fraction

_MOST_ORDER = 5
_EXACT = 1e-3  # the share of the input's changes that rounding in a log may leave unexplained
_BETTER = 2.0  # how many times smaller a higher order must make the error
_INSTRUMENT_LAGS = np.array([0, 2, 4, 8, 16, 32, 64, 128])
_SAME_ROOT = 1e-4


class Signals(NamedTuple):
    reference: Float[np.ndarray, " samples"]
    u: Float[np.ndarray, " samples"]
    y: Float[np.ndarray, " samples"]


def exact_controller(records: Sequence[Signals]) -> Fraction | None:
    """The feedback part of a linear law that gives the logged input, if there is one.

    The set point gets coefficients of its own, since it is often weighted or not differentiated.
    """
    scale = np.sqrt(sum(np.sum(np.diff(record.u) ** 2) for record in records))
    fits = []
    for order in range(_MOST_ORDER + 1):
        if sum(len(record.u) - order for record in records) < 10 * (order + 1):
            break
        target, past, y, r = _regression(records, order)
        design = np.hstack([past, y, r])
        sizes = np.linalg.norm(design, axis=0) + 1e-300
        solution = np.linalg.lstsq(design / sizes, target, rcond=1e-10)[0] / sizes
        error = np.linalg.norm(target - design @ solution)
        fits.append((error, _fraction(solution, order)))
    least = min((error for error, _ in fits), default=np.inf)
    if least > _EXACT * scale:
        return None
    return next(law for error, law in fits if error <= _BETTER * least + 1e-9 * scale)


def rough_controller(records: Sequence[Signals]) -> Fraction:
    """A first-order law in the error, with the set point as the instrument.

    It only has to stabilise the plant: the excitation is then projected on the set point.
    """
    errors = [Signals(x.reference, x.u, x.y - x.reference) for x in records]
    target, past, error, _ = _regression(errors, 1)
    poles = _INSTRUMENT_LAGS / (_INSTRUMENT_LAGS + 1)
    instruments = []
    for record in records:
        lagged = [
            scipy.signal.lfilter([1 - p], [1, -p], record.reference - record.reference[0])
            for p in poles
        ]
        instruments.append(
            _centred(np.column_stack([*(x[1:] for x in lagged), record.reference[:-1]]))
        )
    basis = np.linalg.svd(np.vstack(instruments), full_matrices=False)[0]
    solution = np.linalg.lstsq(basis.T @ np.hstack([past, error]), basis.T @ target)[0]
    solution[0] = np.clip(solution[0], -0.5, 1)
    return _fraction(solution, 1)


def _regression(records: Sequence[Signals], order: int) -> list[np.ndarray]:
    """The input, its past, and the present and past of the output and of the set point."""

    def lags(x: np.ndarray) -> np.ndarray:
        return _centred(np.lib.stride_tricks.sliding_window_view(x, order + 1)[:, ::-1])

    long_enough = [record for record in records if len(record.u) > order]
    r, u, y = (np.vstack([lags(x) for x in column]) for column in zip(*long_enough, strict=True))
    return [u[:, 0], u[:, 1:], y, r]


def _centred(x: np.ndarray) -> np.ndarray:
    return x - x.mean(axis=0)


def _fraction(solution: np.ndarray, order: int) -> Fraction:
    """Without the poles that only the set point's path has."""
    num, den = -solution[order : 2 * order + 1], np.append(1, -solution[:order])
    for pole in np.roots(den):
        if pole.imag == 0 and np.any(abs(np.roots(num) - pole) < _SAME_ROOT * abs(1 - pole)):
            num, den = (np.polydiv(x, [1, -pole.real])[0] for x in (num, den))
    return num, den
