"""From the models of single entries to matrices that keep their correlations."""

from collections.abc import Sequence

from hinfgp_jax.identification.experiments import Fitted
from hinfgp_jax.identification.plants.closed_loop import running_controller
from hinfgp_jax.loops.plant import Plant
from hinfgp_jax.loops.plant_matrix import PlantMatrix
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.matrix import GPMatrix
from hinfgp_jax.process.matrix_base import correlated_like, with_joint_rows


def matrices(
    models: Sequence[tuple[GP, GP, GP | Plant]], outputs: int, fitted: Fitted
) -> tuple[GPMatrix, GPMatrix, GPMatrix | PlantMatrix]:
    """The prior, the posterior and the plant, from those of each entry, row by row."""
    inputs = len(models) // outputs
    priors, posteriors, plants = (
        tuple(flat[start : start + inputs] for start in range(0, len(flat), inputs))
        for flat in zip(*models, strict=True)
    )
    # One fit with several inputs gives a whole row, whose factors share their columns.
    stable = GPMatrix(posteriors)
    stable = with_joint_rows(stable) if len(fitted.channels) < len(models) else stable
    if all(plant is posterior for _, posterior, plant in models):
        return GPMatrix(priors), stable, stable
    running = running_controller(fitted.loops) if fitted.loops else None
    return GPMatrix(priors), stable, correlated_like(PlantMatrix(plants, running), stable)
