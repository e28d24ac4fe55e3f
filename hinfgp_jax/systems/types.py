"""Names for what public functions accept. Every module may import it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np
from jax import Array

if TYPE_CHECKING:
    from hinfgp_jax.systems.lti import LTI

Scalar = float | np.ndarray | Array
"""One real number, which may be traced."""

Reals = float | Sequence[float] | np.ndarray | Array
"""A real number, or a list or array of them, such as frequencies."""

Complexes = complex | Sequence[complex] | np.ndarray | Array
"""A complex number, or a list or array of them."""


class Controller(Protocol):
    """One from `controllers`, or any Equinox module of your own that has `to_lti`."""

    def to_lti(self) -> "LTI":
        """The controller's transfer function.

        Returns:
            A differentiable fraction, with its time base.
        """


class LinearSystem(Protocol):
    """An `LTI`, or a python-control or SciPy system with one input and one output."""

    @property
    def dt(self) -> float | None:
        """The sampling period in seconds, in its own library's convention."""


SystemLike = LinearSystem | Controller | Scalar
"""A known system, such as a controller, a filter or a weight. A number is a constant gain."""
