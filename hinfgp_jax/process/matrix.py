"""Systems with several inputs and outputs."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from hinfgp_jax._core.validation import checked
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.matrix_base import AbstractMatrix, changed, stacked
from hinfgp_jax.process.matrix_law import joint_draws
from hinfgp_jax.systems.timebase import require_same_dt
from hinfgp_jax.systems.types import Reals


class GPMatrix(AbstractMatrix):
    """A GP for each output (row) and input (column). `matrix[i, j]` is an ordinary `GP`.

    One from `identify` keeps the correlations between its entries. One built from GPs has
    independent entries.

    Args:
        rows: One list for each output, with a GP for each input.
    """

    rows: tuple[tuple[GP, ...], ...]
    joint_rows: tuple[int, ...] | None = eqx.field(static=True)
    has_lost_correlations: bool | None = eqx.field(static=True)

    def __init__(self, rows: Sequence[Sequence[GP]]) -> None:
        self.rows = tuple(map(tuple, rows))
        self.joint_rows = self.has_lost_correlations = None
        entries = self._entries
        rectangular = len(set(map(len, self.rows))) == 1
        if not (entries and rectangular and all(isinstance(entry, GP) for entry in entries)):
            raise ValueError("rows must be non-empty lists of GPs, all of one length")
        require_same_dt(**{f"entry {i}": entry.dt for i, entry in enumerate(entries)})

    def __getitem__(self, index: tuple[int, int]) -> GP:
        return self._entry(index)

    def response(self, omega: Reals) -> Complex[Array, "*shape outputs inputs"]:
        """The mean frequency response.

        Args:
            omega: Frequencies in rad/s.

        Returns:
            A complex matrix for each frequency.
        """
        return stacked(self.rows, lambda gp: gp.response(omega))

    def variance(self, omega: Reals) -> Float[Array, "*shape outputs inputs"]:
        """`E|f - mean|^2` of each entry.

        Args:
            omega: Frequencies in rad/s.

        Returns:
            A matrix for each frequency.
        """
        return stacked(self.rows, lambda gp: gp.variance(omega))

    def sample(
        self, key: PRNGKeyArray, omega: Reals, count: int
    ) -> Complex[Array, "count *shape outputs inputs"]:
        """Draws of the frequency response, joint over frequencies and entries.

        Args:
            key: A JAX random key.
            omega: Frequencies in rad/s.
            count: How many draws.

        Returns:
            For each draw, a complex matrix at each frequency.
        """
        return joint_draws(self, key, omega, count)

    def impulse_response(self, length: int) -> Float[Array, "length outputs inputs"]:
        """The first `length` taps of the mean.

        Args:
            length: How many taps.

        Returns:
            A matrix for each tap.
        """
        return stacked(self.rows, lambda gp: gp.impulse_response(length))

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
        return changed(self, rows=tuple(tuple(gp.centered() for gp in row) for row in self.rows))
