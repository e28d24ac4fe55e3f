"""How every frequency grid is made: crowd points about resonances, then thin them evenly."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

Points = Float[np.ndarray, " points"]


def with_resonances(
    base: Points, centres: Points, widths: Points, reach: ArrayLike, count: int
) -> Points:
    """`base`, and within its range `count` points within `reach` widths of each resonance."""
    offsets = np.sinh(np.linspace(-1, 1, count) * np.arcsinh(np.reshape(reach, (-1, 1))))
    added = (centres[:, None] + widths[:, None] * offsets).ravel()
    return np.unique(np.append(base, added[(added > base.min()) & (added < base.max())]))


def with_poles(angles: Points, poles: np.ndarray, reach: float, count: int) -> Points:
    """The same, for angles on the unit circle and poles in `z`."""
    poles = poles[np.isfinite(poles)]
    return with_resonances(angles, abs(np.angle(poles)), abs(1 - abs(poles)), reach, count)


def equidistributed(points: Points, measure: Points, count: int) -> Points:
    """`count` points between which the rising `measure` grows by equal steps."""
    return np.interp(np.linspace(measure[0], measure[-1], count), measure, points)
