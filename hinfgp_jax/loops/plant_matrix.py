"""Plants with several inputs or outputs that need not be stable."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from hinfgp_jax.loops.plant import Plant
from hinfgp_jax.process.caveats import DOUBTS, Doubt
from hinfgp_jax.process.gp import GP
from hinfgp_jax.systems.timebase import checked_omega, describe_dt, on_circle
from hinfgp_jax.systems.types import Reals


class RunningController(eqx.Module):
    """The controller of a closed-loop experiment, as polynomials for each input of the plant.

    Its excitation is `x = (den u + num @ y) / scale`, which the noise does not reach.
    """

    num: Float[Array, "inputs outputs order+1"]
    den: Float[Array, "inputs order+1"]
    scale: Float[Array, "inputs order+1"]


class PlantMatrix(eqx.Module):
    """What `identify` gives for several inputs or outputs, where a `GPMatrix` will not do.

    Without a `running` controller, `rows` are the plant's entries, and `matrix[i, j]` is one that
    certificates take. With one, they are the closed loop's responses to its excitation.

    Attributes:
        rows: One for each output, with an entry for each input.
        running: The controller of a closed-loop experiment, or `None`.
    """

    rows: tuple[tuple[GP | Plant, ...], ...]
    running: RunningController | None = None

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
        """The lowest and highest measured frequency in rad/s."""
        return self.rows[0][0].band

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        """Those of any entry."""
        raised = {doubt for row in self.rows for entry in row for doubt in entry.doubts}
        return tuple(doubt for doubt in DOUBTS if doubt in raised)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of any entry."""
        return tuple(dict.fromkeys(x for row in self.rows for entry in row for x in entry.warnings))

    def __getitem__(self, index: tuple[int, int]) -> GP | Plant:
        if not (isinstance(index, tuple) and len(index) == 2):
            raise ValueError(f"index must be [output, input], got {index!r}")
        if self.running is not None:
            raise ValueError(
                "this plant was measured with several channels under feedback, so each entry "
                "depends on all of them and cannot be certified alone"
            )
        return self.rows[index[0]][index[1]]

    def response(self, omega: Reals) -> Complex[Array, "*shape outputs inputs"]:
        """The frequency response at the mean.

        Args:
            omega: Frequencies in rad/s.

        Returns:
            A complex matrix for each frequency.
        """
        return self._assembled(omega, lambda entry, _: entry.response(omega))

    def sample(
        self, key: PRNGKeyArray, omega: Reals, count: int
    ) -> Complex[Array, "count *shape outputs inputs"]:
        """Draws of the frequency response, in which the `rows` are independent.

        Args:
            key: A JAX random key.
            omega: Frequencies in rad/s.
            count: How many draws.

        Returns:
            For each draw, a complex matrix at each frequency.
        """
        keys = jax.random.split(key, self.shape)
        return self._assembled(omega, lambda entry, at: entry.sample(keys[at], omega, count))

    def _assembled(
        self, omega: ArrayLike, values: Callable[[GP | Plant, tuple[int, int]], Array]
    ) -> Array:
        rows = [[values(x, (i, j)) for j, x in enumerate(row)] for i, row in enumerate(self.rows)]
        matrix = jnp.stack([jnp.stack(row, -1) for row in rows], -2)
        if self.running is None:
            return matrix
        frequency = checked_omega(omega, self.dt)[..., None, None]
        point = on_circle(frequency * self.dt) if self.dt else 1j * frequency
        num, den, scale = (
            jnp.polyval(jnp.moveaxis(x, -1, 0), point)
            for x in (self.running.num, self.running.den[None], self.running.scale[None])
        )
        closed = matrix / scale
        return jnp.linalg.solve(jnp.eye(self.shape[0]) - closed @ num, closed * den)

    def __repr__(self) -> str:
        return "PlantMatrix({} outputs x {} inputs, {})".format(*self.shape, describe_dt(self.dt))
