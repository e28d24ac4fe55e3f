"""What all models with several inputs and outputs have in common."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from hinfgp_jax.process.caveats import DOUBTS, Doubt
from hinfgp_jax.process.interface import replaced
from hinfgp_jax.systems.timebase import describe_dt


class AbstractMatrix(eqx.Module):
    """A model for each output (row) and input (column)."""

    rows: eqx.AbstractVar[tuple[tuple[Any, ...], ...]]
    joint_rows: eqx.AbstractVar[tuple[int, ...] | None]
    """Those whose entries' features multiply the same standard normals. All else is independent."""
    has_lost_correlations: eqx.AbstractVar[bool | None]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return len(self.rows), len(self.rows[0])

    @property
    def dt(self) -> float:
        """The sampling period in seconds, or 0 for continuous time."""
        return self._entries[0].dt

    @property
    def band(self) -> Float[Array, " 2"] | None:
        """The lowest and highest measured frequency in rad/s, or `None` for a prior."""
        return self._entries[0].band

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        """Those of any entry."""
        raised = {doubt for entry in self._entries for doubt in entry.doubts}
        return tuple(doubt for doubt in DOUBTS if doubt in raised)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of any entry."""
        return tuple(dict.fromkeys(x for entry in self._entries for x in entry.warnings))

    @property
    def _entries(self) -> list[Any]:
        return [entry for row in self.rows for entry in row]

    def _entry(self, index: tuple[int, int]) -> Any:
        if not (isinstance(index, tuple) and len(index) == 2):
            raise ValueError(f"index must be [output, input], got {index!r}")
        return self.rows[index[0]][index[1]]

    def __repr__(self) -> str:
        outputs, inputs = self.shape
        return f"{type(self).__name__}({outputs} outputs x {inputs} inputs, {describe_dt(self.dt)})"


def stacked(rows: Sequence[Sequence[Any]], quantity: Callable[[Any], Array]) -> Array:
    """With the outputs and inputs as the last two axes."""
    return jnp.stack([jnp.stack(list(map(quantity, row)), -1) for row in rows], -2)


Matrix = TypeVar("Matrix", bound=AbstractMatrix)


def changed(matrix: Matrix, **changes: Any) -> Matrix:
    """A copy with other fields, which are not checked."""
    return replaced(matrix, **changes)  # type: ignore[type-var]
