"""Systems with several inputs and outputs."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from hinfgp_jax._core.validation import checked
from hinfgp_jax.process.caveats import Doubt
from hinfgp_jax.process.gp import GP
from hinfgp_jax.systems.timebase import describe_dt, require_same_dt
from hinfgp_jax.systems.types import Reals


class GPMatrix(eqx.Module):
    """A GP for each output (row) and input (column). `matrix[i, j]` is an ordinary `GP`.

    Each entry is a marginal: the correlations between entries are not kept.

    Args:
        rows: One list for each output, with a GP for each input.
    """

    rows: tuple[tuple[GP, ...], ...]

    def __init__(self, rows: Sequence[Sequence[GP]]) -> None:
        self.rows = tuple(map(tuple, rows))
        entries = [entry for row in self.rows for entry in row]
        rectangular = len(set(map(len, self.rows))) == 1
        if not (entries and rectangular and all(isinstance(entry, GP) for entry in entries)):
            raise ValueError("rows must be non-empty lists of GPs, all of one length")
        require_same_dt(**{f"entry {i}": entry.dt for i, entry in enumerate(entries)})

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return len(self.rows), len(self.rows[0])

    @property
    def dt(self) -> float:
        """The sampling period in seconds, or 0 for continuous time."""
        return self.rows[0][0].dt

    @property
    def band(self) -> Float[Array, " 2"] | None:
        """The lowest and highest measured frequency in rad/s, or `None` for a prior."""
        return self.rows[0][0].band

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        """Those of any entry."""
        return tuple(dict.fromkeys(x for row in self.rows for gp in row for x in gp.doubts))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of any entry."""
        return tuple(dict.fromkeys(x for row in self.rows for gp in row for x in gp.warnings))

    def __getitem__(self, index: tuple[int, int]) -> GP:
        if not (isinstance(index, tuple) and len(index) == 2):
            raise ValueError(f"index must be [output, input], got {index!r}")
        return self.rows[index[0]][index[1]]

    def response(self, omega: Reals) -> Complex[Array, "*shape outputs inputs"]:
        """The mean frequency response.

        Args:
            omega: Frequencies in rad/s.

        Returns:
            A complex matrix for each frequency.
        """
        return self._stack(lambda gp: gp.response(omega))

    def variance(self, omega: Reals) -> Float[Array, "*shape outputs inputs"]:
        """`E|f - mean|^2` of each entry.

        Args:
            omega: Frequencies in rad/s.

        Returns:
            A matrix for each frequency.
        """
        return self._stack(lambda gp: gp.variance(omega))

    def impulse_response(self, length: int) -> Float[Array, "length outputs inputs"]:
        """The first `length` taps of the mean.

        Args:
            length: How many taps.

        Returns:
            A matrix for each tap.
        """
        return self._stack(lambda gp: gp.impulse_response(length))

    def simulate(self, u: Reals, *, periodic: bool = False) -> Float[Array, "samples outputs"]:
        """The mean's outputs from rest, or in steady state if `u` holds whole periods.

        Args:
            u: A row for each sample, and a column for each input.
            periodic: Whether `u` holds whole periods of a periodic input.

        Returns:
            A column for each output.
        """
        u = checked("u", u)
        u = u[:, None] if u.ndim == 1 else u
        if u.shape[1:] != self.shape[1:]:
            raise ValueError(f"u must have shape (samples, {self.shape[1]}), got {u.shape}")
        outputs = [
            sum(gp.simulate(column, periodic=periodic) for gp, column in zip(row, u.T, strict=True))
            for row in self.rows
        ]
        return jnp.stack(outputs, axis=1)

    def centered(self) -> "GPMatrix":
        """The errors about the means.

        Returns:
            The same entries with means of zero.
        """
        return GPMatrix([[gp.centered() for gp in row] for row in self.rows])

    def _stack(self, quantity: Callable[[GP], Array]) -> Array:
        return jnp.stack([jnp.stack(list(map(quantity, row)), -1) for row in self.rows], -2)

    def __repr__(self) -> str:
        return "GPMatrix({} outputs x {} inputs, {})".format(*self.shape, describe_dt(self.dt))
